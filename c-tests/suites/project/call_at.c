/* Calls a function that a library does not export. Usage: call_at LIBRARY HEX_OFFSET */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>

int main(int count, char **arguments)
{
    void *library = count == 3 ? dlopen(arguments[1], RTLD_NOW) : NULL;
    struct link_map *map;
    if (!library || dlinfo(library, RTLD_DI_LINKMAP, &map) != 0)
        return 2;
    ((void (*)(void))(map->l_addr + strtoul(arguments[2], NULL, 16)))();
    return 0;
}
