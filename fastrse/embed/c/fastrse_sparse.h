/* The sparse back end: the twin of the package's `kernels.ldl`, `resolvent` and `correction`. */

/* C99's own complex type is missing from some compilers. */
typedef struct {
    double re, im;
} pair;

static pair pair_at(const double *numbers, size_t index)
{
    return (pair){numbers[2 * index], numbers[2 * index + 1]};
}

static pair plus(pair a, pair b) { return (pair){a.re + b.re, a.im + b.im}; }
static pair minus(pair a, pair b) { return (pair){a.re - b.re, a.im - b.im}; }
static pair scaled(pair a, double b) { return (pair){a.re * b, a.im * b}; }
static pair product(pair a, pair b) { return (pair){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

/* Solve L D L' x = b in place. Blocks are 2 x 2, and `pivots` holds the inverse of D. */
static void solve(const fastrse_design *d, const double *lower, const double *pivots, double *x)
{
    for (size_t e = 0; e < d->entries; e++) {
        const double *l = lower + 4 * e;
        const pair known = pair_at(x, d->cols[e]);
        double *target = x + 2 * (size_t)d->rows[e];
        const double u = l[0] * known.re + l[1] * known.im, v = l[2] * known.re + l[3] * known.im;
        target[0] -= u;
        target[1] -= v;
    }
    for (size_t k = 0; k < d->buses; k++) {
        const double *p = pivots + 4 * k, u = x[2 * k], v = x[2 * k + 1];
        x[2 * k] = p[0] * u + p[1] * v;
        x[2 * k + 1] = p[2] * u + p[3] * v;
    }
    for (size_t e = d->entries; e-- > 0;) {
        const double *l = lower + 4 * e;
        const pair known = pair_at(x, d->rows[e]);
        double *target = x + 2 * (size_t)d->cols[e];
        const double u = l[0] * known.re + l[2] * known.im, v = l[1] * known.re + l[3] * known.im;
        target[0] -= u;
        target[1] -= v;
    }
}

/* ahead = Re weight (p I - A)^-1 x, a Pade step. The blocks of x are omega, power, turbine, valve, load. */
static void predict_sparse(const fastrse_design *d, const parts *s)
{
    const size_t N = d->buses, g = d->governors, turbine = 2 * N, valve = 2 * N + g, load = 2 * (N + g);
    const double *x = s->x;
    const pair weight = pair_at(d->weight, 0);
    for (size_t i = 0; i < N; i++) {
        const double *node = d->nodes + 8 * i;
        const pair drain = plus(scaled(pair_at(node, 1), x[N + i]), scaled(pair_at(node, 2), x[load + i]));
        double *slot = s->work + 2 * (size_t)d->position[i];
        slot[0] = node[0] * x[i] - drain.re;
        slot[1] = drain.im;
    }
    for (size_t k = 0; k < g; k++) {
        const double *r = d->regulators + 10 * k;
        const pair a = scaled(pair_at(r, 0), x[valve + k]);
        const pair force =
            plus(scaled(pair_at(r, 2), x[turbine + k]), product(plus(pair_at(r, 3), pair_at(r, 4)), a));
        double *slot = s->work + 2 * (size_t)d->position[d->regulated[k]];
        slot[0] += force.re;
        slot[1] -= force.im;
    }
    solve(d, d->lower, d->pivots, s->work);
    for (size_t i = 0; i < N; i++) {
        const double *node = d->nodes + 8 * i;
        const pair w = pair_at(s->work, d->position[i]), L = scaled(pair_at(node, 2), x[load + i]);
        const pair P = minus(minus((pair){node[0] * x[i], 0.0}, product(pair_at(node, 3), w)), L);
        s->ahead[i] = product(weight, w).re;
        s->ahead[N + i] = product(weight, P).re;
        s->ahead[load + i] = product(weight, L).re;
    }
    for (size_t k = 0; k < g; k++) {
        const double *r = d->regulators + 10 * k;
        const pair w = pair_at(s->work, d->position[d->regulated[k]]);
        const pair a = minus(scaled(pair_at(r, 0), x[valve + k]), product(pair_at(r, 1), w));
        const pair T = plus(scaled(pair_at(r, 2), x[turbine + k]), product(pair_at(r, 3), a));
        s->ahead[turbine + k] = product(weight, T).re;
        s->ahead[valve + k] = product(weight, a).re;
        s->ahead[N + d->regulated[k]] += product(weight, plus(T, product(pair_at(r, 4), a))).re;
    }
}

/* The columns of `node_prior`. */
enum { ADMITTANCE, VARIANCE, LOAD_SHARE, PRIOR_COLUMNS = 5 };

/* Add the measurement update to `ahead`. */
static void correct_sparse(const fastrse_design *d, const parts *s, const double *innovation)
{
    const size_t N = d->buses, g = d->governors, turbine = 2 * N, valve = 2 * N + g, load = 2 * (N + g);
    double *x = s->ahead, *pull = s->pull;
    for (size_t i = 0; i < d->sensors; i++)
        pull[d->observed[i]] = d->weights[d->observed[i]] * innovation[i];
    for (size_t i = 0; i < N; i++) {
        const double *prior = d->node_prior + PRIOR_COLUMNS * i, shared = d->balance[i] * pull[N + i];
        double *slot = s->work + 2 * (size_t)d->position[i];
        slot[0] = pull[i] - prior[ADMITTANCE] * shared;
        slot[1] = -prior[VARIANCE] * shared;
    }
    for (size_t k = 0; k < g; k++)
        s->work[2 * (size_t)d->position[d->regulated[k]]] +=
            pull[turbine + k] * d->response[2 * k] + pull[valve + k] * d->response[2 * k + 1];
    solve(d, d->gain_lower, d->gain_pivots, s->work);
    for (size_t i = 0; i < N; i++) {
        const double *prior = d->node_prior + PRIOR_COLUMNS * i, *slot = s->work + 2 * (size_t)d->position[i];
        const double omega = slot[0], mu = slot[1], swing = prior[ADMITTANCE] * omega;
        const double P = d->balance[i] * (prior[VARIANCE] * (pull[N + i] - mu) - swing);
        x[i] += omega + d->jitter[i] * (pull[i] - d->weights[i] * omega);
        x[N + i] += P;
        x[load + i] -= prior[LOAD_SHARE] * (swing + P);
    }
    for (size_t k = 0; k < g; k++) {
        const double omega = s->work[2 * (size_t)d->position[d->regulated[k]]];
        x[turbine + k] += d->response[2 * k] * omega;
        x[valve + k] += d->response[2 * k + 1] * omega;
    }
}
