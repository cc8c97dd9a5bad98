/* Convolution in 8-bit integers, on a processor with AVX-512 VNNI.
 * Pictures are float32 NHWC, and channel counts are multiples of 16. Each tile is rounded to 256
 * levels of its own range, so a bright spot costs no precision elsewhere. */

#ifndef __AVX512VNNI__
int has_int8(void) { return 0; }
#else
#include <immintrin.h>
#include <string.h>

int has_int8(void) { return 1; }

#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define ALWAYS static inline __attribute__((always_inline))
/* A tile's results, the pixels that share one load of the filters, and the most channels. */
enum { HIGH = 12, LONG = 32, RUN = 8, DEEPEST = 256 };
static __thread unsigned char levels[4 * HIGH * LONG * DEEPEST] __attribute__((aligned(64)));

typedef struct {
    const signed char *filters; /* [out / 16][tap][in / 4][16][4] */
    const float *steps, *sums;  /* for each output: one level of its filter, and the levels' sum */
    const float *thresholds, *added;
    float *y;
    int in, out, side, stride, pitch; /* `pitch` is the bytes in a row of `levels` */
    long down, across;                /* the strides of y and `added` */
    float step, zero;                 /* x = step (level - zero) */
} Layer;

/* Rounds `rows` by `columns` pixels from (top, left) on, with zeros beyond the picture. */
static void round_tile(Layer *l, const float *x, int h, int w, int top, int left, int rows, int columns) {
    int first = top < 0 ? 0 : top, last = top + rows > h ? h : top + rows;
    int from = left < 0 ? 0 : left, count = ((left + columns > w ? w : left + columns) - from) * l->in;
    __m512 low = {0}, high = {0}, poison = {0}; /* a NaN passes through the sum, but not a minimum */
    for (int i = first; i < last; i++)
        for (const float *p = x + ((long)i * w + from) * l->in, *end = p + count; p < end; p += 16) {
            __m512 v = _mm512_loadu_ps(p);
            low = _mm512_min_ps(low, v), high = _mm512_max_ps(high, v), poison += v;
        }
    float least = _mm512_reduce_min_ps(low), range = _mm512_reduce_max_ps(high) - least;
    l->step = range / 254 + 1e-30f + 0 * _mm512_reduce_add_ps(poison);
    l->zero = __builtin_ceilf(-least / l->step);
    if (first > top || last < top + rows || count < columns * l->in)
        memset(levels, l->zero >= 0 ? (int)l->zero : 0, rows * l->pitch);
    float scale = 1 / l->step, zero = l->zero;
    for (int i = first; i < last; i++) {
        unsigned char *to = levels + (i - top) * l->pitch + (from - left) * l->in;
        for (const float *p = x + ((long)i * w + from) * l->in, *end = p + count; p < end; p += 16, to += 16)
            _mm_store_si128((__m128i *)to, _mm512_cvtusepi32_epi8(_mm512_cvtps_epi32(_mm512_loadu_ps(p) * scale + zero)));
    }
}

/* RUN pixels, of which `kept` are stored, by `wide` vectors of outputs from `k` on, in registers. */
ALWAYS void run(const Layer *l, int wide, int k, const unsigned char *x, long at, int kept) {
    __m512i sum[RUN][3], f[3];
    EACH(i, RUN) EACH(j, wide) sum[i][j] = _mm512_setzero_si512();
    long length = l->side * l->in, bank = 16 * l->side * length, apart = l->stride * l->in;
    const signed char *filters = l->filters + k / 16 * bank;
    for (int i = 0; i < kept; i++) EACH(j, wide) {
        if (l->added) __builtin_prefetch(l->added + at + i * l->across + k + 16 * j, 0, 2);
        __builtin_prefetch(l->y + at + i * l->across + k + 16 * j, 1, 2);
    }
    for (int row = 0; row < l->side; row++, x += l->pitch)
        for (const unsigned char *p = x; p < x + length; p += 4, filters += 64) {
            EACH(j, wide) f[j] = _mm512_loadu_si512(filters + j * bank);
            EACH(i, RUN) {
                __m512i four = _mm512_broadcastd_epi32(_mm_loadu_si32(p + i * apart));
                /* GCC copies every sum around the intrinsic. */
                EACH(j, wide) __asm__("vpdpbusd %2, %1, %0" : "+v"(sum[i][j]) : "v"(four), "v"(f[j]));
            }
        }
    EACH(j, wide) {
        int c = k + 16 * j;
        __m512 gain = _mm512_loadu_ps(l->steps + c) * l->step, shift = {0};
        __m512 floor = _mm512_set1_ps(l->thresholds ? 0 : -__builtin_inff());
        if (l->thresholds) {
            gain *= 1 + _mm512_loadu_ps(l->thresholds + c);
            shift = _mm512_loadu_ps(l->thresholds + l->out + c);
        }
        shift -= gain * l->zero * _mm512_loadu_ps(l->sums + c);
        const float *added = l->added;
        float *y = l->y;
        long across = l->across;
        EACH(i, RUN) if (i < kept) {
            __m512 v = _mm512_max_ps(floor, _mm512_cvtepi32_ps(sum[i][j]) * gain + shift);
            if (added) v += _mm512_loadu_ps(added + at + i * across + c);
            _mm512_storeu_ps(y + at + i * across + c, v);
        }
    }
}

/* One picture, under filters of side 1, 2 (with a stride of 2) or 3 (zero-padded). `thresholds` and
 * `added` may be null: see `convolve` in int8.py. */
void convolve_int8(const float *x, const signed char *filters, const float *steps, const float *sums,
                   const float *thresholds, const float *added, float *y, int h, int w, int in,
                   int out, int side, int down, int across, int threads) {
    int stride = side == 2 ? 2 : 1, halo = side == 3, rows = h / stride, columns = w / stride;
    int abreast = (columns + LONG - 1) / LONG, tiles = abreast * ((rows + HIGH - 1) / HIGH);
    /* Static, so that a core finds its part of the last layer's result in its own cache. */
#pragma omp parallel for num_threads(threads) schedule(static)
    for (int tile = 0; tile < tiles; tile++) {
        int top = tile / abreast * HIGH, left = tile % abreast * LONG;
        int high = rows - top < HIGH ? rows - top : HIGH, wide = columns - left < LONG ? columns - left : LONG;
        Layer l = {filters, steps, sums, thresholds, added, y, in, out, side, stride,
                   (LONG * stride + 2 * halo) * in, down, across, 0, 0};
        round_tile(&l, x, h, w, top * stride - halo, left * stride - halo, high * stride + 2 * halo,
                   wide * stride + 2 * halo);
        for (int k = 0, n; k < out; k += 16 * n) {
            n = out - k == 64 || out - k == 32 ? 2 : out - k == 16 ? 1 : 3;
            for (int i = 0; i < high; i++)
                for (int j = 0; j < wide; j += RUN) {
                    const unsigned char *from = levels + stride * (i * l.pitch + j * in);
                    long at = (top + i) * l.down + (left + j) * l.across;
                    int kept = wide - j < RUN ? wide - j : RUN;
                    for (int row = 0; row < stride && !k; row++) { /* the next tile */
                        long next = ((long)((top + i) * stride + row + halo) * w + (left + LONG + j) * stride) * in;
                        for (int c = 0; c < RUN * stride * in; c += 16) __builtin_prefetch(x + next + c, 0, 2);
                    }
                    n == 3 ? run(&l, 3, k, from, at, kept) : n == 2 ? run(&l, 2, k, from, at, kept)
                                                                    : run(&l, 1, k, from, at, kept);
                }
        }
    }
}
#endif
