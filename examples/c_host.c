/* A C host with Python in its process. c_host.py compiles it, and hands it the functions and the blocks. */
#include <stddef.h>

#define BLOCKS const double *design, size_t design_length, double *state, size_t state_length
typedef int step_function(BLOCKS, const double *y, size_t sensors, double *out, size_t states);
typedef int trust_function(BLOCKS, const unsigned char *trusted, size_t sensors);

int host(step_function *step, trust_function *set_trust, BLOCKS, size_t frames, size_t sensors,
         size_t states, const double *Y, const unsigned char *trusted, double *X)
{
    int error = 0;
    for (size_t k = 0; k < frames && !error; k++) {
        error = set_trust(design, design_length, state, state_length, trusted + k * sensors, sensors);
        if (!error)
            error = step(design, design_length, state, state_length, Y + k * sensors, sensors,
                         X + k * states, states);
    }
    return error;
}
