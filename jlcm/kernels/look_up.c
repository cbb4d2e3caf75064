/* Single rows, such as an embedding's. It reads no byte past a row, and so needs no scratch. */
#include "check.h"
#include "isa.h"

/* Eight indices fill `bits` bytes. These are the `size` bytes at `byte` of the row that lies `up`
 * above `row`, or zeros above the first. */
JLCM_INLINE uint64_t read_indices(const jlcm_palette *palette, size_t row_bytes, size_t row,
                                  size_t up, size_t byte, size_t size) {
    uint64_t word = 0;
    for (size_t i = 0; up <= row && i < size; i++) {
        word |= (uint64_t)palette->indices[(row - up) * row_bytes + byte + i] << 8 * i;
    }
    return word;
}

jlcm_status jlcm_look_up(const jlcm_palette *palette, size_t columns, size_t row,
                         float *codewords) {
    const jlcm_status status = jlcm_check_row(palette, columns, row, codewords);
    if (status != JLCM_OK) {
        return status;
    }
    const int8_t *codebook =
        palette->codebook + jlcm_codebook_start(palette, row / palette->group_rows);
    const size_t bits = (size_t)palette->bits, row_bytes = jlcm_row_bytes(columns, palette->bits);
    for (size_t column = 0, byte = 0; column < columns; byte += bits) {
        const size_t size = jlcm_min(row_bytes - byte, bits);
        uint64_t low = read_indices(palette, row_bytes, row, 0, byte, size), half = 0;
        if (palette->trellis) {
            low ^= read_indices(palette, row_bytes, row, 1, byte, size) ^
                   read_indices(palette, row_bytes, row, 3, byte, size);
            half = read_indices(palette, row_bytes, row, 2, byte, size);
        }
        const size_t end = jlcm_min(column + 8, columns);
        for (; column < end; column++, low >>= bits, half >>= bits) {
            const uint64_t position = (low & ((1u << bits) - 1)) | (half & 1) << bits;
            codewords[column] = codebook[position] * (1.0f / 128);
        }
    }
    return JLCM_OK;
}
