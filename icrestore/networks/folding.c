/* `fold` and `unfold` of engine/priors/unet.py, each in one pass. See folding.py. */

/* Between a picture of c planes and its 2x2 blocks, which are h by w and NHWC. The picture's strides
 * may be negative, so that it can be turned. */
void regroup(float *picture, float *blocks, int c, int h, int w, long plane, int down, int across,
             int unfolding, int threads) {
    /* Rows of blocks that are taken together: if the picture is on its side, a cache line of it. */
    int band = across == 1 || across == -1 ? 1 : 8;
#pragma omp parallel for num_threads(threads) schedule(static)
    for (int top = 0; top < h; top += band)
        for (long j = 0; j < w; j++)
            for (long i = top; i < top + band && i < h; i++) {
                float *p = picture + 2 * (i * down + j * across), *b = blocks + (i * w + j) * 4 * c;
                for (int k = 0; k < c; k++, p += plane, b += 4)
                    if (unfolding) p[0] = b[0], p[across] = b[1], p[down] = b[2], p[down + across] = b[3];
                    else b[0] = p[0], b[1] = p[across], b[2] = p[down], b[3] = p[down + across];
            }
}
