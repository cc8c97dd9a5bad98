/* 3x3 convolution by Winograd's F(4x4, 3x3) (Lavin and Gray, 2016), on a CPU.
 * Pictures are float32 NHWC, zero-padded by one pixel; channel counts are multiples of 16.
 * Filters and their gradients stay in the transformed domain, as [36][in][out]. */

#ifdef __AVX512F__
enum { LANES = 16, TALLEST = 12 };
#else
enum { LANES = 8, TALLEST = 6 };
#endif
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int bits __attribute__((vector_size(4 * LANES), aligned(4)));
#define AT(p) (*(vec *)(p))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 12")
enum { TILES = 48, WIDEST = 256, SKEW = 16 }; /* SKEW keeps the 36 planes off one cache set */
static __thread float inputs[36 * (TILES * WIDEST + SKEW)] __attribute__((aligned(64)));
static __thread float outputs[36 * (TILES * WIDEST + SKEW)] __attribute__((aligned(64)));
static float nothing[WIDEST];

int is_threaded(void) {
#ifdef _OPENMP
    return 1;
#else
    return 0;
#endif
}

/* The three one-dimensional transforms: B^T, A^T and A. */
INLINE void spread(const vec *d, vec *t, int step) {
    vec a = d[4] - 4 * d[2], b = d[3] - 4 * d[1], c = d[4] - d[2], e = d[3] - d[1];
    t[0] = 4 * d[0] - 5 * d[2] + d[4], t[5 * step] = 4 * d[1] - 5 * d[3] + d[5];
    t[step] = a + b, t[2 * step] = a - b, t[3 * step] = c + 2 * e, t[4 * step] = c - 2 * e;
}
INLINE void gather(const vec *m, vec *t, int step) {
    vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], e = m[3] - m[4];
    t[0] = m[0] + a + c, t[step] = b + 2 * e, t[2 * step] = a + 4 * c, t[3 * step] = b + 8 * e + m[5];
}
INLINE void scatter(const vec *d, vec *t, int step) {
    vec a = d[0] + d[2], b = d[1] + d[3], c = d[0] + 4 * d[2], e = 2 * d[1] + 8 * d[3];
    t[0] = d[0], t[step] = a + b, t[2 * step] = a - b;
    t[3 * step] = c + e, t[4 * step] = c - e, t[5 * step] = d[3];
}

/* Points at each pixel of a tile of side n (6 with its halo, else 4), or at `outside`. */
INLINE void locate(float *x, int h, int w, int c, int tile, int n, float *outside, float **at) {
    int across = (w + 3) / 4, down = (h + 3) / 4, halo = n == 6;
    int top = tile / across % down * 4 - halo, side = tile % across * 4 - halo;
    x += (long)(tile / across / down) * h * w * c;
    for (int i = top; i < top + n; i++)
        for (int j = side; j < side + n; j++)
            *at++ = i < 0 || j < 0 || i >= h || j >= w ? outside : x + ((long)i * w + j) * c;
}

INLINE void load(float *x, int h, int w, int c, int first, int count, int n, float *to) {
    float *at[36];
    for (int tile = 0; tile < count; tile++) {
        locate(x, h, w, c, first + tile, n, nothing, at);
        for (int k = 0; k < c; k += LANES) {
            vec d[6], t[36];
            UNROLL for (int j = 0; j < n; j++) {
                UNROLL for (int i = 0; i < n; i++) d[i] = AT(at[i * n + j] + k);
                n == 6 ? spread(d, t + j, 6) : scatter(d, t + j, 6);
            }
            UNROLL for (int i = 0; i < 6; i++) {
                n == 6 ? spread(t + 6 * i, d, 1) : scatter(t + 6 * i, d, 1);
                UNROLL for (int j = 0; j < 6; j++)
                    AT(to + (i * 6 + j) * (TILES * c + SKEW) + tile * c + k) = d[j];
            }
        }
    }
}

INLINE vec choose(bits where, vec yes, vec no) { return (vec)(((bits)yes & where) | ((bits)no & ~where)); }

/* 1 / (1 + exp(-v)), to float32's precision: exp(t) = 2^n exp(t - n ln 2), the last by its series. */
INLINE vec logistic(vec v) {
    vec zero = {0}, t = choose(v < -80, zero + 80, choose(v > 80, zero - 80, -v));
    vec shifted = t * 1.44269504f + 0x1.8p23f, n = shifted - 0x1.8p23f; /* the sum rounds it */
    vec r = t - n * 0.693359375f + n * 2.12194440e-4f;
    vec series = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720));
    series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * series)));
    return 1 / (1 + series * (vec)((((bits)shifted + 127) & 255) << 23));
}

/* `thresholds`, `added` and `slopes` may be null: see `convolve` in winograd.py. */
static void store(const float *from, int h, int w, int c, int first, int count,
                  const float *thresholds, float *added, float *slopes, float *y) {
    float *at[16], *extra[16], *slope[16], discard[WIDEST] = {0};
    for (int tile = 0; tile < count; tile++) {
        int picture = (first + tile) / (((h + 3) / 4) * ((w + 3) / 4));
        locate(y, h, w, c, first + tile, 4, discard, at);
        if (added) locate(added, h, w, c, first + tile, 4, nothing, extra);
        if (slopes) locate(slopes, h, w, c, first + tile, 4, discard, slope);
        for (int k = 0; k < c; k += LANES) {
            vec m[6], t[24];
            UNROLL for (int j = 0; j < 6; j++) {
                UNROLL for (int i = 0; i < 6; i++)
                    m[i] = AT(from + (i * 6 + j) * (TILES * c + SKEW) + tile * c + k);
                gather(m, t + j, 6);
            }
            UNROLL for (int i = 0; i < 4; i++) {
                gather(t + 6 * i, m, 1);
                if (added) UNROLL for (int j = 0; j < 4; j++) m[j] += AT(extra[i * 4 + j] + k);
                if (thresholds) UNROLL for (int j = 0; j < 4; j++) {
                    const float *gain = thresholds + 2 * c * picture + k;
                    vec v = m[j] * (1 + AT(gain)) + AT(gain + c);
                    if (slopes) {
                        vec share = logistic(v);
                        m[j] = v * share;
                        AT(slope[i * 4 + j] + k) = (1 + AT(gain)) * (share + m[j] * (1 - share));
                    } else
                        m[j] = (vec)((bits)v & ~(v < 0)); /* a NaN stays one, as in torch */
                }
                else if (slopes) UNROLL for (int j = 0; j < 4; j++) m[j] *= AT(slope[i * 4 + j] + k);
                UNROLL for (int j = 0; j < 4; j++) AT(at[i * 4 + j] + k) = m[j];
            }
        }
    }
}

/* A block of `rows` by 16 of c (+)= a b, held in registers. a[i][k] is a[i * row + k * col]. */
INLINE void block(int rows, int depth, const float *a, int row, int col, const float *b, float *c,
                  int n, int add) {
    enum { WIDE = 16 / LANES };
    vec sum[TALLEST * WIDE], zero = {0};
    UNROLL for (int i = 0; i < rows * WIDE; i++) sum[i] = zero;
    _Pragma("GCC unroll 4") for (int k = 0; k < depth; k++, a += col, b += n) {
        /* The next plane of filters. With narrower vectors, that costs more than it saves. */
        if (LANES == 16 && !add) __builtin_prefetch(b + depth * n, 0, 2);
        UNROLL for (int i = 0; i < rows * WIDE; i++)
            sum[i] += a[i / WIDE * row] * AT(b + i % WIDE * LANES);
    }
    UNROLL for (int i = 0; i < rows * WIDE; i++) {
        float *to = c + i / WIDE * n + i % WIDE * LANES;
        AT(to) = add ? AT(to) + sum[i] : sum[i];
    }
}

INLINE void multiply(int m, int depth, int n, const float *a, int row, int col, const float *b,
                     float *c, int add) {
    int i = 0;
#define ROWS(r) for (; i + r <= m; i += r) for (int j = 0; j < n; j += 16) \
    block(r, depth, a + i * row, row, col, b + j, c + i * n + j, n, add);
    ROWS(TALLEST) ROWS(TALLEST * 2 / 3) ROWS(4) ROWS(2) ROWS(1)
}

void convolve(float *x, const float *filters, const float *thresholds, float *added, float *slopes,
              float *y, int n, int h, int w, int in, int out, int threads) {
    int tiles = n * ((h + 3) / 4) * ((w + 3) / 4);
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (int first = 0; first < tiles; first += TILES) {
        float *left = inputs, *right = outputs;
        int count = tiles - first < TILES ? tiles - first : TILES;
        load(x, h, w, in, first, count, 6, left);
        for (int p = 0; p < 36; p++)
            multiply(count, in, out, left + p * (TILES * in + SKEW), in, 1, filters + p * in * out,
                     right + p * (TILES * out + SKEW), 0);
        store(right, h, w, out, first, count, thresholds, added, slopes, y);
    }
}

/* Adds the gradient of <dy, convolve(x, filters)> with respect to the filters. */
void accumulate(float *x, float *dy, float *gradient, int n, int h, int w, int in, int out) {
    int tiles = n * ((h + 3) / 4) * ((w + 3) / 4);
    float *left = inputs, *right = outputs;
    for (int first = 0; first < tiles; first += TILES) {
        int count = tiles - first < TILES ? tiles - first : TILES;
        load(x, h, w, in, first, count, 6, left);
        load(dy, h, w, out, first, count, 4, right);
        for (int p = 0; p < 36; p++)
            multiply(in, count, out, left + p * (TILES * in + SKEW), 1, in,
                     right + p * (TILES * out + SKEW), gradient + p * in * out, 1);
    }
}
