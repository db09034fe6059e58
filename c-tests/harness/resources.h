/* Memory, files and names. All are removed when the case ends, however it ends. */
#ifndef RESOURCES_H
#define RESOURCES_H

/* Zeroed pages that forked children share. */
void *shared_memory(size_t size);
#define SHARED(type) ((type *)shared_memory(sizeof(type)))

/* Zeroed pages that every process of the case finds by label, roles too. */
void *named_memory(const char *label, size_t size);

/* The case's own directory, and a path in it. */
const char *case_directory(void);
const char *case_path(const char *file);

/* "/rsync-test-<case>-<label>". Whatever has that text in its name goes from /dev/shm. */
const char *object_name(const char *label);

/* These return strings that live until the process ends. */
__attribute__((format(printf, 1, 2))) char *formatted(const char *format, ...);
char *read_text(const char *path);

/* A number below `bound`, from a sequence that `seed` determines. */
uint32_t random_below(uint64_t *seed, uint32_t bound);

#endif
