/* From nodes to quadrature points and back, for a batch of cells. tabulated.py calls these. */

#include "loops.h"

enum { AT_ONCE = 128 }; /* cells, whose values stay in the nearest cache */

/* All tables are dense, and those of the cells have a column for each cell. */
typedef struct {
    int64_t cells, nodes, points; /* the last two of one cell */
    const int32_t *places;        /* [node][cell]: in a vector on the mesh */
    const double *volumes;        /* [cell] */
    const double *shapes, *tests; /* [node][point]; the tests include the rule's weights */
} Batch;

/* values[point][cell] = u at that point. */
EXPORTED void interpolate(const Batch *b, const double *u, double *values)
{
    for (int64_t first = 0; first < b->cells; first += AT_ONCE) {
        int64_t count = least(AT_ONCE, b->cells - first);
        for (int64_t node = 0; node < b->nodes; node++) {
            const int32_t *places = b->places + node * b->cells + first;
            double nodal[AT_ONCE];
            for (int64_t c = 0; c < count; c++)
                nodal[c] = u[places[c]];
            for (int64_t point = 0; point < b->points; point++) {
                double shape = b->shapes[node * b->points + point];
                double *row = values + point * b->cells + first;
                for (int64_t c = 0; c < count; c++)
                    row[c] = (node ? row[c] : 0) + shape * nodal[c];
            }
        }
    }
}

/* Adds to the load the integral of values[point][cell] against each test function. */
EXPORTED void add_tested(const Batch *b, const double *values, double *load)
{
    for (int64_t first = 0; first < b->cells; first += AT_ONCE) {
        int64_t count = least(AT_ONCE, b->cells - first);
        for (int64_t node = 0; node < b->nodes; node++) {
            const int32_t *places = b->places + node * b->cells + first;
            double sums[AT_ONCE];
            for (int64_t point = 0; point < b->points; point++) {
                double test = b->tests[node * b->points + point];
                const double *row = values + point * b->cells + first;
                for (int64_t c = 0; c < count; c++)
                    sums[c] = (point ? sums[c] : 0) + test * row[c];
            }
            for (int64_t c = 0; c < count; c++)
                load[places[c]] += b->volumes[first + c] * sums[c];
        }
    }
}
