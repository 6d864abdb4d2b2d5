/* A host with no Python. Frames come as lines of numbers on standard input, and estimates leave likewise.
 * A line holds the readings, then a trust flag per sensor.
 *
 *     fastrse export rts24 --out rts24
 *     cc -O3 -I rts24 library_host.c rts24/fastrse.c rts24/fastrse_design.c -lm -o host
 */
#include <stdio.h>
#include <stdlib.h>

#include "fastrse.h"

static int read_frame(double *y, unsigned char *trusted, size_t sensors)
{
    size_t count = 0;
    for (size_t i = 0; i < sensors; i++)
        count += scanf("%lf", y + i) == 1;
    for (size_t i = 0; i < sensors; i++)
        count += scanf("%hhu", trusted + i) == 1;
    return count == 2 * sensors;
}

int main(void)
{
    const fastrse_design *design = &fastrse_exported;
    const size_t m = fastrse_sensors(design), n = fastrse_states(design), size = fastrse_state_size(design);
    fastrse_state *state = malloc(size);
    double *y = malloc(m * sizeof *y), *x = malloc(n * sizeof *x);
    unsigned char *trusted = malloc(m);

    int error = !y || !x || !trusted || fastrse_init(design, state, size);
    while (!error && read_frame(y, trusted, m)) {
        error = fastrse_set_trust(design, state, trusted, m) || fastrse_step(design, state, y, m, x, n);
        for (size_t i = 0; i < n && !error; i++)
            printf("%.17g%c", x[i], i + 1 < n ? ' ' : '\n');
    }
    free(state);
    free(y);
    free(x);
    free(trusted);
    return error;
}
