/* The cluster method's surrogates: the twin of `plan_clusters` in the package's `kernels.surrogates`. */

#define NONE UINT32_MAX

/* Give each sensor that is left out its home, the nearest cluster with a trusted member, and each such
 * cluster a slot for its sum. Returns the number of slots. Nodes follow their children. */
static uint32_t find_homes(const fastrse_design *d, const parts *s)
{
    uint32_t used = 0;
    for (size_t node = 0; node < d->tree_nodes; node++) {
        s->information[node] = 0.0;
        s->slot[node] = NONE;
    }
    for (size_t node = 0; node < d->tree_nodes; node++) {
        if (node < d->sensors && !s->planned[node])
            s->information[node] = d->coefficient[node] * d->coefficient[node] / d->noise[node];
        if (d->parent[node] != node)
            s->information[d->parent[node]] += s->information[node];
    }
    for (size_t i = 0; i < d->sensors; i++) {
        uint32_t cluster = d->preferred[i];
        s->home[i] = NONE;
        if (!s->planned[i])
            continue;
        while (s->information[cluster] == 0.0 && d->parent[cluster] != cluster)
            cluster = d->parent[cluster];
        if (s->information[cluster] > 0.0) {
            s->home[i] = cluster;
            if (s->slot[cluster] == NONE)
                s->slot[cluster] = used++;
        }
    }
    return used;
}

/* The terms that gather trusted readings into the slots, and inner slots into outer ones. */
static uint32_t plan_sums(const fastrse_design *d, const parts *s)
{
    const uint32_t m = (uint32_t)d->sensors;
    uint32_t count = 0;
    for (size_t node = d->tree_nodes; node-- > 0;) {
        const uint32_t above = d->parent[node];
        s->feeds[node] = above == node ? NONE : s->slot[above] != NONE ? s->slot[above] : s->feeds[above];
    }
    for (uint32_t node = 0; node < d->tree_nodes; node++) {
        if (s->feeds[node] == NONE)
            continue;
        if (node < m && !s->planned[node]) {
            s->sources[count] = node;
            s->factors[count] = d->coefficient[node] / d->noise[node];
        } else if (s->slot[node] != NONE) {
            s->sources[count] = m + s->slot[node];
            s->factors[count] = 1.0;
        } else {
            continue;
        }
        s->targets[count++] = m + s->feeds[node];
    }
    return count;
}

static double panel_dot(const double *a, const double *b)
{
    double total = 0.0;
    for (size_t k = 0; k < WIDTH; k++)
        total += a[k] * b[k];
    return total;
}

/* Each sum's variance, and its covariance with the sensors that it stands in for. The factor is taken a
 * panel at a time, which keeps the scratch small. */
static void measure_sums(const fastrse_design *d, const parts *s, size_t used, size_t terms)
{
    const size_t m = d->sensors;
    memset(s->power, 0, used * sizeof(double));
    memset(s->covariance, 0, m * sizeof(double));
    for (size_t first = 0; first < d->factor_columns; first += WIDTH) {
        const double *phi = d->factor + first * m;
        memset(s->sums, 0, used * WIDTH * sizeof(double));
        for (size_t e = 0; e < terms; e++) {
            const size_t from = s->sources[e];
            const double *source = from < m ? phi + from * WIDTH : s->sums + (from - m) * WIDTH;
            const double factor = s->factors[e];
            double *target = s->sums + (s->targets[e] - m) * WIDTH;
            for (size_t k = 0; k < WIDTH; k++)
                target[k] += factor * source[k];
        }
        for (size_t k = 0; k < used; k++)
            s->power[k] += panel_dot(s->sums + k * WIDTH, s->sums + k * WIDTH);
        for (size_t i = 0; i < m; i++)
            if (s->home[i] != NONE)
                s->covariance[i] += panel_dot(phi + i * WIDTH, s->sums + (size_t)s->slot[s->home[i]] * WIDTH);
    }
}

static double clamped(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

/* The James-Stein factor, which discounts what a fit on sampled columns explains by chance. */
static double credit(double explained, double total, double samples)
{
    if (explained <= 0.0)
        return 0.0;
    return samples == 0.0 ? 1.0 : clamped(1.0 - (total - explained) / explained / samples, 0.0, 1.0);
}

/* Plan for the sensors in `planned`, and return the number of terms. */
static uint32_t plan_clusters(const fastrse_design *d, const parts *s)
{
    const uint32_t m = (uint32_t)d->sensors, used = find_homes(d, s);
    uint32_t count = plan_sums(d, s);
    measure_sums(d, s, used, count);
    for (uint32_t i = 0; i < m; i++) {
        if (s->home[i] == NONE)
            continue;
        const uint32_t k = s->slot[s->home[i]];
        const double weight = s->information[s->home[i]], whole = d->coefficient[i] / weight;
        const double fit = s->covariance[i] / (s->power[k] + weight);
        const double best = fit * credit(fit * s->covariance[i], d->variance[i], d->samples);
        s->targets[count] = i;
        s->sources[count] = m + k;
        s->factors[count++] = whole > 0.0 ? clamped(best, 0.0, whole) : clamped(best, whole, 0.0);
    }
    return count;
}
