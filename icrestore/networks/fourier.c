/* The data step's conjugate gradients, with their own FFT so that each step passes over memory three
 * times. See `solve` in fourier.py. Sides are multiples of 8, with no prime factor over 7.
 *
 * Luma is one complex plane, and the two chromas are the parts of another. Eight columns, or eight
 * rows, are transformed at once, one in each lane of a vector. */

#include <string.h>

typedef float lanes __attribute__((vector_size(32), aligned(4)));
typedef struct { lanes re, im; } pair;
typedef struct { float re, im; } turn; /* a root of unity */
#define ALWAYS static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int order __attribute__((vector_size(32)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (order){__VA_ARGS__})
#endif
enum { LONGEST = 2048 };
static __thread pair lines[3][LONGEST] __attribute__((aligned(64)));

ALWAYS pair plus(pair a, float k, pair b) { return (pair){a.re + k * b.re, a.im + k * b.im}; }
ALWAYS pair plus_i(pair a, float k, pair b) { return (pair){a.re - k * b.im, a.im + k * b.re}; }
#define SCALED(k, a) ((pair){(k) * (a).re, (k) * (a).im})
#define SQUARED(a) ((a).re * (a).re + (a).im * (a).im)

/* One pass of Stockham's FFT, of radix r, after passes whose radices multiply to s. */
ALWAYS void pass(int r, int n, int s, const turn *w, const pair *restrict x, pair *restrict y) {
    int apart = n / r;
    turn root[7], twiddle[7];
    EACH(k, r) root[k] = w[k * apart];
    for (int p = 0; p < apart; p += s) {
        EACH(k, r) twiddle[k] = w[p * k];
        for (int q = 0; q < s; q++) {
            pair a[7], b[7], sum[4], difference[4], zero = {{0}, {0}};
            EACH(j, r) a[j] = x[p + q + j * apart];
            if (r % 2 == 0) {
                EACH(j, r / 2) sum[j] = plus(a[j], 1, a[j + r / 2]), difference[j] = plus(a[j], -1, a[j + r / 2]);
                if (r == 2) b[0] = sum[0], b[1] = difference[0];
                else EACH(k, 2) {
                    b[2 * k] = plus(sum[0], 1 - 2 * k, sum[1]);
                    b[2 * k + 1] = plus_i(difference[0], root[2 * k + 1].im, difference[1]);
                }
            } else {
                b[0] = a[0];
                EACH(j, r / 2) {
                    sum[j] = plus(a[j + 1], 1, a[r - 1 - j]), difference[j] = plus(a[j + 1], -1, a[r - 1 - j]);
                    b[0] = plus(b[0], 1, sum[j]);
                }
                EACH(k, r / 2) {
                    pair even = a[0], odd = zero;
                    EACH(j, r / 2) {
                        turn t = root[(j + 1) * (k + 1) % r];
                        even = plus(even, t.re, sum[j]), odd = plus(odd, t.im, difference[j]);
                    }
                    b[k + 1] = plus_i(even, 1, odd), b[r - 1 - k] = plus_i(even, -1, odd);
                }
            }
            EACH(k, r) y[r * p + q + k * s] = k && p ? plus_i(SCALED(twiddle[k].re, b[k]), twiddle[k].im, b[k]) : b[k];
        }
    }
}

/* Transforms `x` in place or into `*spare`, and returns which. `*spare` becomes the other. `w` is
 * the n roots of unity: clockwise for the DFT, and anticlockwise for n times its inverse. */
static pair *fft(int n, const turn *w, pair *x, pair **spare) {
    int s = 1;
#define PASSES(r, wanted) for (; n / s % r == 0 && wanted; s *= r) { \
    pair *y = *spare; pass(r, n, s, w, x, y); *spare = x, x = y; }
    PASSES(2, __builtin_ctz(n / s) % 2) PASSES(4, 1) PASSES(3, 1) PASSES(5, 1) PASSES(7, 1)
    return x;
}

/* An 8x8 block of complex numbers. */
ALWAYS void transpose(const pair *from, pair *to) {
    EACH(part, 2) {
        lanes a[8], b[8];
        EACH(i, 8) a[i] = part ? from[i].im : from[i].re;
        EACH(i, 4) {
            b[2 * i] = SHUFFLE(a[2 * i], a[2 * i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
            b[2 * i + 1] = SHUFFLE(a[2 * i], a[2 * i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
        }
        EACH(i, 4) {
            int j = i / 2 * 4 + i % 2;
            a[2 * i] = SHUFFLE(b[j], b[j + 2], 0, 1, 8, 9, 4, 5, 12, 13);
            a[2 * i + 1] = SHUFFLE(b[j], b[j + 2], 2, 3, 10, 11, 6, 7, 14, 15);
        }
        EACH(i, 4) {
            *(part ? &to[i].im : &to[i].re) = SHUFFLE(a[i], a[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
            *(part ? &to[i + 4].im : &to[i + 4].re) = SHUFFLE(a[i], a[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
        }
    }
}

typedef struct {
    int h, w, channels;
    const turn *down, *across; /* each is the clockwise roots, and then the anticlockwise */
    const float *basis;        /* from RGB to luma and the chromas */
    const float *b, *excess;
    lanes *packed; /* `excess` by strips of columns */
    pair *work;    /* [plane][strip of rows][column]: transformed along the columns only */
    float *y;
} Frame;
enum { ENTER, WEIGH, LEAVE };

static double total(const lanes *v) {
    double sum = 0;
    EACH(i, 8) sum += (*v)[i];
    return sum;
}

/* For one strip of columns: from b into `work`; or from `work` through the excess weights and back,
 * returning the weighted sum of squares; or from `work` into y. */
ALWAYS double columns(const Frame *f, int strip, int task, int channels) {
    int h = f->h, w = f->w, planes = channels == 3 ? 2 : 1;
    pair *line[2] = {lines[0], lines[1]}, *spare = lines[2];
    if (task != ENTER) EACH(c, planes) {
        for (int i = 0; i < h; i += 8) {
            const pair *block = f->work + (long)(c * h + i) / 8 * w + 8 * strip;
            transpose(block, line[c] + i);
            EACH(j, 8) __builtin_prefetch(block + 8 + j, 1, 2);
        }
        line[c] = fft(h, f->down + h, line[c], &spare);
    }
    float basis[9];
    memcpy(basis, f->basis, sizeof basis);
    lanes sum = {0}, zero = {0}, *packed = f->packed + (long)strip * h * channels;
    pair *luma = line[0], *chroma = line[1];
    for (int i = 0; i < h; i++, packed += channels) {
        lanes v[3];
        EACH(c, channels) {
            long at = ((long)c * h + i) * w + 8 * strip;
            if (task == ENTER) v[c] = *(const lanes *)(f->b + at), packed[c] = *(const lanes *)(f->excess + at);
            else v[c] = channels == 1 ? luma[i].re : basis[c] * luma[i].re + basis[3 + c] * chroma[i].re + basis[6 + c] * chroma[i].im;
            if (task == WEIGH) sum += packed[c] * v[c] * v[c], v[c] *= packed[c];
            if (task == LEAVE) *(lanes *)(f->y + at) = v[c];
        }
#define AXIS(k) (basis[3 * k] * v[0] + basis[3 * k + 1] * v[1] + basis[3 * k + 2] * v[2])
        if (task != LEAVE) luma[i] = (pair){channels == 1 ? v[0] : AXIS(0), zero};
        if (task != LEAVE && channels == 3) chroma[i] = (pair){AXIS(1), AXIS(2)};
    }
    if (task != LEAVE) EACH(c, planes) {
        line[c] = fft(h, f->down, line[c], &spare);
        for (int i = 0; i < h; i += 8) transpose(line[c] + i, f->work + (long)(c * h + i) / 8 * w + 8 * strip);
    }
    return total(&sum);
}

/* Each strip's sum goes in `sums`, so that the number of threads changes nothing. */
ALWAYS void all_columns(const Frame *f, int task, double *sums) {
#pragma omp for schedule(static)
    for (int strip = 0; strip < f->w / 8; strip++)
        sums[strip] = f->channels == 3 ? columns(f, strip, task, 3) : columns(f, strip, task, 1);
}

static double summed(const double *sums, int count) {
    double sum = 0;
    while (count--) sum += *sums++;
    return sum;
}

/* One strip of rows, from `work` to the spectrum. That strip of `work` is spoilt. */
static pair *forward(const Frame *f, int strip) {
    pair *spare = lines[0];
    return fft(f->w, f->across, f->work + (long)strip * f->w, &spare);
}

/* The reverse, from a spectrum that is in that strip of `work`. */
static void backward(const Frame *f, int strip) {
    pair *spare = lines[0], *own = f->work + (long)strip * f->w, *done = fft(f->w, f->across + f->w, own, &spare);
    if (done != own) memcpy(own, done, f->w * sizeof(pair));
}

/* One strip of a whole spectrum, from the half that is kept of a real picture's, in which each value
 * is `size` floats. */
ALWAYS void mirror(const Frame *f, int strip, const float *half, int size, lanes *to) {
    int h = f->h, w = f->w, kept = w / 2 + 1;
    for (int lane = 0; lane < 8; lane++) {
        int plane = 8 * strip / h, row = 8 * strip % h + lane;
        const float *own = half + (long)(plane * h + row) * kept * size;
        const float *opposite = half + (long)(plane * h + (h - row) % h) * kept * size;
        for (int j = 0; j < kept; j++) EACH(k, size) to[j * size + k][lane] = own[j * size + k];
        for (int j = kept; j < w; j++) EACH(k, size) to[j * size + k][lane] = (1 - 2 * k) * opposite[(w - j) * size + k];
    }
}

/* `room` is for 9 floats a pixel in each complex plane, and one in each channel. */
void solve_uneven(const float *b, const float *excess, const float *half_root, const float *half_finish,
                  const float *basis, const turn *down, const turn *across, float *room, float *y,
                  int channels, int h, int w, int steps, int threads, double enough) {
    int strips = (channels == 3 ? 2 : 1) * h / 8;
    long count = (long)strips * w;
    pair *work = (pair *)room, *x = work + count, *r = x + count, *p = r + count;
    lanes *root = (lanes *)(p + count);
    Frame f = {h, w, channels, down, across, basis, b, excess, root + count, work, y};
    double residuals[LONGEST / 4], directions[LONGEST / 4], weighted[LONGEST / 8];
    float share = 1.f / h / w; /* of each inverse transform */
#define STRIPS _Pragma("omp for schedule(static)") for (int strip = 0; strip < strips; strip++)
#define ALONG for (long j = 0, at = (long)strip * w; j < w; j++, at++)
#pragma omp parallel num_threads(threads)
    {
        all_columns(&f, ENTER, weighted);
        STRIPS {
            mirror(&f, strip, half_root, 1, root + (long)strip * w);
            pair *spectrum = forward(&f, strip);
            lanes sum = {0};
            ALONG r[at] = SCALED(root[at], spectrum[j]), sum += SQUARED(r[at]);
            residuals[strip] = total(&sum);
        }
        double size = summed(residuals, strips), tiny = 1e-12 * size + 1e-30, last = 0;
        for (int step = 0; step < steps && (step < 2 || size >= enough); step++) {
            float kept = size / (last + tiny);
            STRIPS {
                lanes sum = {0};
                ALONG {
                    pair direction = p[at] = step ? plus(r[at], kept, p[at]) : r[at];
                    sum += SQUARED(direction), work[at] = SCALED(share * root[at], direction);
                }
                directions[strip] = total(&sum);
                backward(&f, strip);
            }
            all_columns(&f, WEIGH, weighted);
            float length = size / (summed(directions, strips) + summed(weighted, w / 8) / share + tiny);
            STRIPS {
                pair *spectrum = forward(&f, strip);
                lanes sum = {0};
                ALONG {
                    x[at] = step ? plus(x[at], length, p[at]) : SCALED(length, p[at]);
                    r[at] = plus(r[at], -length, plus(p[at], 1, SCALED(root[at], spectrum[j])));
                    sum += SQUARED(r[at]);
                }
                residuals[strip] = total(&sum);
            }
            last = size, size = summed(residuals, strips);
        }
        STRIPS {
            pair *finish = lines[1];
            mirror(&f, strip, half_finish, 2, (lanes *)finish);
            ALONG {
                pair a = SCALED(share, finish[j]);
                work[at] = (pair){a.re * x[at].re - a.im * x[at].im, a.re * x[at].im + a.im * x[at].re};
            }
            backward(&f, strip);
        }
        all_columns(&f, LEAVE, weighted);
    }
}
