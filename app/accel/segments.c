/* Loops over a matrix that is stored in segments. segments.py describes the format. */

#include "loops.h"

enum {
    LONGEST = 128, /* rows of a segment: few enough for its block to stay in the nearest cache */
    LANES = 16     /* rows that are summed side by side, which fills the vector registers */
};

typedef struct {
    int64_t count, stride;
    const int64_t *rows, *starts, *columns, *kinds, *places;
    double *values;
} Segments;

/* Entry k of its row i is block[k * length + i], and lies in column columns[k] + stride * i. */
typedef struct {
    int64_t row, length, width;
    const int64_t *columns;
    const double *block;
} Segment;

INLINE Segment segment(const Segments *a, int64_t s)
{
    return (Segment){.row = a->rows[s],
                     .length = a->rows[s + 1] - a->rows[s],
                     .width = a->starts[s + 1] - a->starts[s],
                     .columns = a->columns + a->starts[s],
                     .block = a->values + a->places[a->kinds[s]]};
}

/* Marks the rows of a CSR pattern that begin a segment. */
void find_segments(int64_t rows, int64_t stride, const int32_t *starts, const int32_t *columns,
                   uint8_t *begins)
{
    for (int64_t row = 0, length = 0; row < rows; row++) {
        int32_t width = starts[row + 1] - starts[row];
        int follows = row > 0 && length < LONGEST && width == starts[row] - starts[row - 1];
        for (int32_t entry = starts[row]; follows && entry < starts[row + 1]; entry++)
            follows = columns[entry] == columns[entry - width] + stride;
        begins[row] = !follows;
        length = follows ? length + 1 : 1;
    }
}

/* So many rows of a segment, from its row `first` on, times x. */
INLINE void rows_times(Segment s, int64_t stride, int64_t first, int lanes, const double *x,
                       double *y)
{
    double sums[LANES] = {0};
    for (int64_t k = 0; k < s.width; k++) {
        const double *entries = s.block + k * s.length + first;
        const double *operands = x + s.columns[k] + stride * first;
#pragma GCC unroll LANES
        for (int i = 0; i < lanes; i++)
            sums[i] += entries[i] * operands[stride * i];
    }
    for (int i = 0; i < lanes; i++)
        y[first + i] = sums[i];
}

INLINE void segment_times(Segment s, int64_t stride, const double *x, double *y)
{
    if (s.length < LANES) {
        for (int64_t i = 0; i < s.length; i++)
            rows_times(s, stride, i, 1, x, y);
        return;
    }
    for (int64_t i = 0; i + LANES < s.length; i += LANES)
        rows_times(s, stride, i, LANES, x, y);
    rows_times(s, stride, s.length - LANES, LANES, x, y); /* it may repeat some rows */
}

/* y = A x. A stride that is spelt out lets the compiler load neighbours together. */
EXPORTED void multiply(const Segments *a, const double *x, double *y)
{
    for (int64_t n = 0; n < a->count; n++) {
        Segment s = segment(a, n);
        if (a->stride == 1)
            segment_times(s, 1, x, y + s.row);
        else
            segment_times(s, a->stride, x, y + s.row);
    }
}

INLINE void add_multiple_rows(Segment s, int64_t stride, const double *restrict x,
                              double *restrict y)
{
    for (int64_t k = 0; k < s.width; k++)
        for (int64_t i = 0; i < s.length; i++)
            y[s.columns[k] + stride * i] += s.block[k * s.length + i] * x[i];
}

/* y += Aᵀ x. */
EXPORTED void add_transposed(const Segments *a, const double *x, double *y)
{
    for (int64_t n = 0; n < a->count; n++) {
        Segment s = segment(a, n);
        if (a->stride == 1)
            add_multiple_rows(s, 1, x + s.row, y);
        else
            add_multiple_rows(s, a->stride, x + s.row, y);
    }
}

INLINE int holds(Segment s, int64_t row)
{
    return s.row <= row && row < s.row + s.length;
}

/* The entries that lie so many columns right of the diagonal, or null if there are none. */
INLINE const double *band(Segment s, int64_t offset)
{
    for (int64_t k = 0; k < s.width; k++)
        if (s.columns[k] == s.row + offset)
            return s.block + k * s.length;
    return 0;
}

/* A Gauss-Seidel sweep for A x = b over the free rows: forward if `step` is 1, back if it is -1.

   In the `linked` rows, which ascend, A x has the parts `from_others` too: those of other ranks.
   A segment's residuals are taken all at once. Each is then corrected for the change in the row
   before it, which on a lattice is the only earlier row of the segment that it is linked to. */
EXPORTED void sweep(const Segments *a, int64_t step, const uint8_t *is_free, const double *b,
                    double *restrict x, int64_t links, const int64_t *linked,
                    const double *from_others)
{
    double changes[LONGEST], weights[LONGEST];
    int64_t link = step > 0 ? 0 : links - 1;
    for (int64_t n = step > 0 ? 0 : a->count - 1; 0 <= n && n < a->count; n += step) {
        Segment s = segment(a, n);
        const double *diagonal = band(s, 0), *behind = band(s, -step);
        segment_times(s, 1, x, changes);
        for (; 0 <= link && link < links && holds(s, linked[link]); link += step)
            changes[linked[link] - s.row] += from_others[link];
        for (int64_t i = 0, row = s.row; i < s.length; i++, row++) {
            weights[i] = is_free[row] / (diagonal[i] + !is_free[row]);
            changes[i] = weights[i] * (b[row] - changes[i]);
        }
        double change = 0;
        if (behind)
            for (int64_t i = step > 0 ? 0 : s.length - 1; 0 <= i && i < s.length; i += step)
                changes[i] = change = changes[i] - weights[i] * behind[i] * change;
        for (int64_t i = 0; i < s.length; i++)
            x[s.row + i] += changes[i];
    }
}

/* Each of the sum's blocks becomes Σ factor · block, of the kinds that its row of `kinds` lists. */
EXPORTED void combine(const Segments *sum, int64_t blocks, int64_t count,
                      const Segments *const *terms, const double *factors, const int64_t *kinds)
{
    for (int64_t n = 0; n < blocks; n++) {
        double *restrict block = sum->values + sum->places[n];
        int64_t size = sum->places[n + 1] - sum->places[n];
        for (int64_t t = 0; t < count; t++) {
            const double *term = terms[t]->values + terms[t]->places[kinds[n * count + t]];
            for (int64_t i = 0; i < size; i++)
                block[i] = (t ? block[i] : 0) + factors[t] * term[i];
        }
    }
}
