/* The runtime's private types. The members mirror the package's `kernels.layout`. */
#ifndef FASTRSE_LAYOUT_H
#define FASTRSE_LAYOUT_H

#include <stdint.h>

#include "fastrse.h"

/* The Gramian's factor is stored as panels of WIDTH columns, each row by row, padded with zeros. */
enum { WIDTH = 16 };

/* Why a sensor is left out. */
enum { BY_USER = 1, ABSENT = 4 };

struct fastrse_design {
    uint32_t stamp;    /* a hash of the numbers, which a state repeats */
    size_t sensors, states;
    size_t size;       /* the states, then the loads */
    uint32_t patience; /* missing frames in a row after which a sensor is ABSENT */
    double dt, largest_reading;
    const char *const *sensor_names, *const *state_names;
    const double *first_x;
    const uint32_t *first_status, *first_missed;

    /* Each sensor's state if C only selects, and otherwise C by rows. */
    const uint32_t *observed, *c_starts, *c_columns;
    const double *c_values;

    /* The dendrogram, and the factor of the output Gramian, whose diagonal is `variance`. */
    size_t tree_nodes, factor_columns;
    double samples;
    const uint32_t *parent, *preferred;
    const double *factor, *variance, *noise, *coefficient;

    /* The dense back end. Matrices are stored column by column. */
    const double *transition, *decay, *gain;

    /* The sparse back end. Complex numbers are pairs. */
    size_t buses, governors, entries;
    const uint32_t *position, *rows, *cols, *regulated;
    const double *lower, *pivots, *nodes, *regulators, *weight;
    const double *gain_lower, *gain_pivots, *weights, *balance, *node_prior, *response, *jitter;
};

/* The head of a state. The arrays of `parts` follow it. */
struct fastrse_state {
    uint32_t stamp, terms;
};

typedef struct {
    /* What the estimator remembers. */
    double *x;
    uint32_t *status, *missed;
    /* The plan, which follows from `status`: values[targets[e]] += factors[e] * values[sources[e]]. */
    uint32_t *planned, *targets, *sources;
    double *factors;
    /* Scratch for a frame. */
    double *ahead, *expected, *values, *pull, *work;
    /* Scratch for planning. */
    double *information, *sums, *power, *covariance;
    uint32_t *home, *slot, *feeds;
} parts;

#endif
