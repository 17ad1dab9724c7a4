/* Products of many long rows with a few vectors, which read the rows once. thin.py calls these. */

#include "loops.h"

enum {
    STRIP = 2048, /* columns: so much of the few vectors stays in the cache while all rows pass */
    ROWS = 4,     /* that are read side by side */
    VECTORS = 3,  /* that meet them at once: the sums then fill the processor's registers */
    LANES = 4
};

typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));

/* So many rows from `first` on. Beyond the table's end, the last stands in. */
INLINE void take(const double **taken, int many, const double *table, int64_t first, int64_t count,
                 int64_t size)
{
    for (int i = 0; i < many; i++)
        taken[i] = table + least(first + i, count - 1) * size;
}

INLINE void dots(const double **vectors, const double **rows, int64_t width,
                 double found[VECTORS][ROWS])
{
    Lanes sums[VECTORS][ROWS] = {0};
    int64_t whole = width - width % LANES;
    for (int64_t i = 0; i < whole; i += LANES)
        for (int v = 0; v < VECTORS; v++)
            for (int r = 0; r < ROWS; r++)
                sums[v][r] += *(const Lanes *)(vectors[v] + i) * *(const Lanes *)(rows[r] + i);
    for (int v = 0; v < VECTORS; v++)
        for (int r = 0; r < ROWS; r++) {
            found[v][r] = sums[v][r][0] + sums[v][r][1] + sums[v][r][2] + sums[v][r][3];
            for (int64_t i = whole; i < width; i++)
                found[v][r] += vectors[v][i] * rows[r][i];
        }
}

/* out[vector][row] += their product. */
EXPORTED void add_products(int64_t few, int64_t many, int64_t size, const double *vectors,
                           const double *rows, double *out)
{
    const double *some_vectors[VECTORS], *some_rows[ROWS];
    double found[VECTORS][ROWS];
    for (int64_t first = 0; first < size; first += STRIP)
        for (int64_t row = 0; row < many; row += ROWS)
            for (int64_t vector = 0; vector < few; vector += VECTORS) {
                take(some_rows, ROWS, rows + first, row, many, size);
                take(some_vectors, VECTORS, vectors + first, vector, few, size);
                dots(some_vectors, some_rows, least(STRIP, size - first), found);
                for (int v = 0; v < least(VECTORS, few - vector); v++)
                    for (int r = 0; r < least(ROWS, many - row); r++)
                        out[(vector + v) * many + row + r] += found[v][r];
            }
}

/* out[vector] = Σ weights[vector][row] · rows[row]. */
EXPORTED void combine(int64_t few, int64_t many, int64_t size, const double *weights,
                      const double *rows, double *out)
{
    const double *some[ROWS];
    for (int64_t first = 0; first < size; first += STRIP)
        for (int64_t row = 0; row < many; row += ROWS)
            for (int64_t vector = 0; vector < few; vector++) {
                double *restrict sum = out + vector * size + first, of_some[ROWS] = {0};
                for (int r = 0; r < least(ROWS, many - row); r++)
                    of_some[r] = weights[vector * many + row + r];
                take(some, ROWS, rows + first, row, many, size);
                for (int64_t i = 0; i < least(STRIP, size - first); i++) {
                    double value = row ? sum[i] : 0;
                    for (int r = 0; r < ROWS; r++)
                        value += of_some[r] * some[r][i];
                    sum[i] = value;
                }
            }
}
