/* The C hosts that routes.py times. Each returns 0 if all calls succeeded. */
#include <stdlib.h>

#include "fastrse.h"

#define DESIGN (&fastrse_exported)
#define BLOCKS const double *d, size_t a, double *s, size_t b

int pointer_loop(int (*step)(BLOCKS, const double *, size_t, double *, size_t),
                 int (*set_trust)(BLOCKS, const unsigned char *, size_t), BLOCKS, size_t frames,
                 const double *Y, const unsigned char *trusted, double *X)
{
    const size_t m = fastrse_sensors(DESIGN), n = fastrse_states(DESIGN);
    int error = 0;
    for (size_t k = 0; k < frames && !error; k++)
        error = set_trust(d, a, s, b, trusted, m) || step(d, a, s, b, Y + k * m, m, X + k * n, n);
    return error;
}

fastrse_state *new_state(void)
{
    fastrse_state *state = malloc(fastrse_state_size(DESIGN));
    fastrse_init(DESIGN, state, fastrse_state_size(DESIGN));
    return state;
}

/* Frees the state. */
int library_loop(fastrse_state *state, size_t frames, const double *Y, const unsigned char *trusted,
                 double *X)
{
    const size_t m = fastrse_sensors(DESIGN), n = fastrse_states(DESIGN);
    int error = 0;
    for (size_t k = 0; k < frames && !error; k++)
        error = fastrse_set_trust(DESIGN, state, trusted, m) ||
                fastrse_step(DESIGN, state, Y + k * m, m, X + k * n, n);
    free(state);
    return error;
}

int fmu_loop(int (*set_real)(void *, const unsigned *, size_t, const double *),
             int (*set_boolean)(void *, const unsigned *, size_t, const int *),
             int (*do_step)(void *, double, double, int),
             int (*get_real)(void *, const unsigned *, size_t, double *), void *unit,
             const unsigned *references, size_t frames, const double *Y, const int *trusted, double *X)
{
    const size_t m = fastrse_sensors(DESIGN), n = fastrse_states(DESIGN);
    const double dt = fastrse_dt(DESIGN);
    int error = 0;
    for (size_t k = 0; k < frames && !error; k++)
        error = set_real(unit, references, m, Y + k * m) || set_boolean(unit, references + m, m, trusted) ||
                do_step(unit, k * dt, dt, 1) || get_real(unit, references + 2 * m, n, X + k * n);
    return error;
}
