/* A frame of the estimator, and the library's interface: the twin of the package's `kernels.observer`. */
#include <math.h>
#include <string.h>

#include "fastrse_layout.h"

#include "fastrse_clusters.h"
#include "fastrse_sparse.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fastrse must see NaN to know that a reading is missing: compile it without -ffast-math"
#endif

/* The next `count` items of a state, or only their size if there is no state. */
static void *take(fastrse_state *state, size_t *end, size_t count, size_t item)
{
    void *start = state ? (char *)state + *end : NULL;
    *end += count * item;
    return start;
}

/* Locate a state's arrays, and return its size. */
static size_t locate(const fastrse_design *d, fastrse_state *state, parts *s)
{
    const size_t m = d->sensors, real = sizeof(double), whole = sizeof(uint32_t);
    size_t end = 2 * real;
    s->x = take(state, &end, d->size, real);
    s->factors = take(state, &end, 2 * m, real);
    s->ahead = take(state, &end, d->size, real);
    s->expected = take(state, &end, m, real);
    s->values = take(state, &end, 2 * m, real);
    s->pull = take(state, &end, d->buses ? d->states : 0, real);
    s->work = take(state, &end, 2 * d->buses, real);
    s->information = take(state, &end, d->tree_nodes, real);
    s->sums = take(state, &end, m * WIDTH, real);
    s->power = take(state, &end, m, real);
    s->covariance = take(state, &end, m, real);
    s->status = take(state, &end, m, whole);
    s->missed = take(state, &end, m, whole);
    s->planned = take(state, &end, m, whole);
    s->targets = take(state, &end, 2 * m, whole);
    s->sources = take(state, &end, 2 * m, whole);
    s->home = take(state, &end, m, whole);
    s->slot = take(state, &end, d->tree_nodes, whole);
    s->feeds = take(state, &end, d->tree_nodes, whole);
    return end;
}

/* Bring the plan up to date with the sensors' status. */
static void replan(const fastrse_design *d, fastrse_state *state, const parts *s)
{
    int changed = 0;
    for (size_t i = 0; i < d->sensors; i++) {
        const uint32_t left_out = s->status[i] != 0;
        changed |= left_out != s->planned[i];
        s->planned[i] = left_out;
    }
    if (changed)
        state->terms = plan_clusters(d, s);
}

/* out += M x, for M stored column by column. Four columns at a time spare loads and stores of `out`. */
static void add_product(const double *M, size_t rows, const double *x, size_t columns, double *restrict out)
{
    size_t j = 0;
    for (; j + 4 <= columns; j += 4) {
        const double *a = M + j * rows, *b = a + rows, *c = b + rows, *d = c + rows;
        for (size_t i = 0; i < rows; i++)
            out[i] += (a[i] * x[j] + b[i] * x[j + 1]) + (c[i] * x[j + 2] + d[i] * x[j + 3]);
    }
    for (; j < columns; j++)
        for (size_t i = 0; i < rows; i++)
            out[i] += M[j * rows + i] * x[j];
}

static void predict(const fastrse_design *d, const parts *s)
{
    if (d->buses) {
        predict_sparse(d, s);
    } else {
        memset(s->ahead, 0, d->states * sizeof(double));
        add_product(d->transition, d->states, s->x, d->size, s->ahead);
        for (size_t i = d->states; i < d->size; i++)
            s->ahead[i] = d->decay[i - d->states] * s->x[i];
    }
    for (size_t i = 0; i < d->sensors; i++) {
        if (d->observed) {
            s->expected[i] = s->ahead[d->observed[i]];
            continue;
        }
        s->expected[i] = 0.0;
        for (size_t e = d->c_starts[i]; e < d->c_starts[i + 1]; e++)
            s->expected[i] += d->c_values[e] * s->ahead[d->c_columns[e]];
    }
}

static int is_valid(const fastrse_design *d, double reading)
{
    return fabs(reading) <= d->largest_reading;
}

/* Count missing readings, and return whether a sensor left or came back. A frame with no reading at all is
 * a gap in the stream, and counts against no sensor. */
static int take_attendance(const fastrse_design *d, const parts *s, const double *y)
{
    int heard = 0, pending = 0, changed = 0;
    for (size_t i = 0; i < d->sensors; i++) {
        const int valid = is_valid(d, y[i]), listening = !(s->status[i] & BY_USER);
        heard |= valid & listening;
        pending |= listening & ((!valid) | (s->missed[i] > 0));
    }
    if (!(heard && pending))
        return 0;
    for (size_t i = 0; i < d->sensors; i++) {
        if (s->status[i] & BY_USER)
            continue;
        s->missed[i] = is_valid(d, y[i]) ? 0 : s->missed[i] < d->patience ? s->missed[i] + 1 : d->patience;
        if ((s->missed[i] == d->patience) != ((s->status[i] & ABSENT) != 0)) {
            s->status[i] ^= ABSENT;
            changed = 1;
        }
    }
    return changed;
}

/* Leave the innovations in `values`. A missing reading is taken to be as predicted. */
static void substitute(const fastrse_design *d, const parts *s, size_t terms, const double *y)
{
    const size_t m = d->sensors;
    int heard = 0;
    for (size_t i = 0; i < m; i++) {
        const int valid = is_valid(d, y[i]);
        heard |= valid & !s->planned[i];
        s->values[i] = s->planned[i] ? 0.0 : valid ? y[i] : s->expected[i];
    }
    if (terms)
        memset(s->values + m, 0, m * sizeof(double));
    for (size_t e = 0; e < terms; e++)
        s->values[s->targets[e]] += s->factors[e] * s->values[s->sources[e]];
    for (size_t i = 0; i < m; i++)
        s->values[i] = heard ? s->values[i] - s->expected[i] : 0.0;
}

static int check(const fastrse_design *d, const fastrse_state *state, const void *array, size_t sensors)
{
    if (!d || !state || !array)
        return FASTRSE_NULL_POINTER;
    if (state->stamp != d->stamp)
        return FASTRSE_WRONG_STATE;
    return sensors == d->sensors ? FASTRSE_OK : FASTRSE_WRONG_LENGTH;
}

FASTRSE_API int fastrse_step(const fastrse_design *d, fastrse_state *state, const double *y, size_t sensors,
                             double *out, size_t states)
{
    parts s;
    const int error = out ? check(d, state, y, sensors) : FASTRSE_NULL_POINTER;
    if (error || states != d->states)
        return error ? error : FASTRSE_WRONG_LENGTH;
    locate(d, state, &s);
    predict(d, &s);
    const int changed = take_attendance(d, &s, y);
    substitute(d, &s, state->terms, y);
    if (d->buses)
        correct_sparse(d, &s, s.values);
    else
        add_product(d->gain, d->size, s.values, d->sensors, s.ahead);
    for (size_t i = 0; i < d->size; i++) /* a decay must not reach slow subnormals */
        s.x[i] = fabs(s.ahead[i]) < 1e-200 ? 0.0 : s.ahead[i];
    memcpy(out, s.x, states * sizeof(double));
    if (changed)
        replan(d, state, &s);
    return FASTRSE_OK;
}

FASTRSE_API int fastrse_set_trust(const fastrse_design *d, fastrse_state *state, const unsigned char *trusted,
                                  size_t sensors)
{
    parts s;
    int changed = 0;
    const int error = check(d, state, trusted, sensors);
    if (error)
        return error;
    locate(d, state, &s);
    for (size_t i = 0; i < sensors; i++) {
        if ((trusted[i] != 0) == ((s.status[i] & BY_USER) != 0)) {
            s.status[i] = trusted[i] ? 0 : BY_USER;
            s.missed[i] = 0;
            changed = 1;
        }
    }
    if (changed)
        replan(d, state, &s);
    return FASTRSE_OK;
}

FASTRSE_API int fastrse_init(const fastrse_design *d, fastrse_state *state, size_t size)
{
    parts s;
    if (!d || !state)
        return FASTRSE_NULL_POINTER;
    if (size < fastrse_state_size(d))
        return FASTRSE_WRONG_LENGTH;
    memset(state, 0, locate(d, state, &s));
    state->stamp = d->stamp;
    memcpy(s.x, d->first_x, d->size * sizeof(double));
    memcpy(s.status, d->first_status, d->sensors * sizeof(uint32_t));
    memcpy(s.missed, d->first_missed, d->sensors * sizeof(uint32_t));
    replan(d, state, &s);
    return FASTRSE_OK;
}

FASTRSE_API size_t fastrse_state_size(const fastrse_design *d)
{
    parts s;
    return d ? locate(d, NULL, &s) : 0;
}

FASTRSE_API size_t fastrse_sensors(const fastrse_design *d) { return d ? d->sensors : 0; }
FASTRSE_API size_t fastrse_states(const fastrse_design *d) { return d ? d->states : 0; }

#ifdef FASTRSE_LIBRARY
double fastrse_dt(const fastrse_design *d) { return d ? d->dt : 0.0; }

const char *fastrse_sensor_name(const fastrse_design *d, size_t index)
{
    return index < fastrse_sensors(d) ? d->sensor_names[index] : NULL;
}

const char *fastrse_state_name(const fastrse_design *d, size_t index)
{
    return index < fastrse_states(d) ? d->state_names[index] : NULL;
}
#endif
