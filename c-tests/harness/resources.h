/* Memory, files and names. All are removed when the case ends, however it ends. */
#ifndef RESOURCES_H
#define RESOURCES_H

/* Zeroed pages that forked children share. */
void *shared_memory(size_t size);
#define SHARED(type) ((type *)shared_memory(sizeof(type)))
void *private_memory(size_t size);

/* Zeroed pages that every process of the case finds by label, roles too. */
void *named_memory(const char *label, size_t size);

/* The case's own directory, and a path in it. */
const char *case_directory(void);
const char *case_path(const char *file);
/* Opens a file there, and creates it if need be. */
int open_named(const char *file, int flags);
/* What the case has printed so far. */
char *case_output(void);

/* "/rsync-test-<case>-<label>". Whatever has that text in its name goes from /dev/shm. */
const char *object_name(const char *label);

/* These return strings that live until the process ends. */
__attribute__((format(printf, 1, 2))) char *formatted(const char *format, ...);
char *read_text(const char *path);

/* The number in an environment variable, if that is set. */
long setting_or(const char *variable, long usual);

/* A number below `bound`, from a sequence that `seed` determines. */
uint32_t random_below(uint64_t *seed, uint32_t bound);

#endif
