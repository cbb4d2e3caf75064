/* The tokenizer and the chat templates of both apps. They give what `tokenizers` and Jinja2 give on
 * the desktop. Text is UTF-8. Any thread may call these. */
#ifndef JLCM_TEXT_H
#define JLCM_TEXT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Bytes from malloc, which whoever receives them frees. After a failure they hold its cause. */
typedef struct {
    void *data;
    size_t size;
    bool failed;
} jlcm_result;

/* What needs Unicode's tables, which every phone already has. */
typedef struct {
    /* The start and end of each match of a regular expression, as int32 counts of UTF-16 units.
     * Its classes cover all of Unicode, and ^ and $ match at each \n. */
    jlcm_result (*find)(const char *pattern, size_t pattern_size, const char *text, size_t size);
    /* `form` is "NFC", "NFD", "NFKC", "NFKD", "lower" or "upper". */
    jlcm_result (*convert)(const char *form, size_t form_size, const char *text, size_t size);
} jlcm_unicode;

/* Call this once, before anything else. */
void jlcm_text_start(jlcm_unicode unicode);

typedef struct jlcm_text jlcm_text;

/* Reads the tokenizer of the bundle in a folder, and parses its chat template. */
jlcm_result jlcm_text_open(const char *folder, size_t size, jlcm_text **opened);
void jlcm_text_close(jlcm_text *coder);

/* A conversation in the model's chat format, with the next answer opened. `variables` is a JSON
 * object that has `messages`. `now` is the local clock's time, in seconds from its 1970. */
jlcm_result jlcm_text_render(const jlcm_text *coder, const char *variables, size_t size,
                             int64_t now);
/* int32 ids. With `opening`, they start with what the tokenizer puts first, such as BOS. */
jlcm_result jlcm_text_encode(const jlcm_text *coder, const char *text, size_t size, bool opening);
/* Keeps special tokens, and writes U+FFFD for the bytes of half a character. */
jlcm_result jlcm_text_decode(const jlcm_text *coder, const int32_t *ids, size_t count);

#ifdef __cplusplus
}
#endif

#endif
