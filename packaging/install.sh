#!/bin/bash
# Installs or removes the built files: install.sh install|uninstall. tools/make/install.mk sets the variables.
# Both actions walk one list, so uninstalling removes exactly what installing wrote.
# shellcheck disable=SC2153
set -euo pipefail
umask 022
action=$1

for path in "$PREFIX" "$LIBDIR"; do
    # These would be misread in a run path, in LD_PRELOAD or in the pkg-config file.
    if [[ $path != /* || $path == *[[:space:]:,\$\"\\#\;\|\&]* ]]; then
        echo "PREFIX and LIBDIR must be absolute, without spaces or any of :,\$\"\\#;|& but one is '$path'." >&2
        exit 1
    fi
done
PREFIX=${PREFIX%/}
LIBDIR=$(realpath -ms "$LIBDIR")

# The dynamic linker searches the system's own folders unasked, and distributions reject a run path.
case $LIBDIR in
    /lib | /lib64 | /lib/x86_64-linux-gnu | /usr/lib | /usr/lib64 | /usr/lib/x86_64-linux-gnu) rpath= ;;
    *) rpath=" -Wl,-rpath,\${libdir}" ;;
esac

# Pull the archive in, and export glibc's old names too: a linker exports only the current ones
# unasked, which would send an old shared library to glibc with our objects.
archive_options=--undefined=pthread_mutex_lock
archive_options+=',--export-dynamic-symbol=__pthread_*,--export-dynamic-symbol=pthread_mutex*_np'

# place PATH COMMAND...: the command creates the file whose name it is given last.
place() {
    local target=$DESTDIR$1
    if [[ $action == install ]]; then
        mkdir -p "${target%/*}"
        "${@:2}" "$target"
        echo "installed $target"
    elif [[ -e $target || -L $target ]]; then
        rm "$target"
        echo "removed $target"
    fi
}

# fill_in TEMPLATE TARGET
fill_in() {
    sed -e "s|@PREFIX@|$PREFIX|" -e "s|@LIBDIR@|${LIBDIR/#"$PREFIX"\//\$\{prefix\}/}|" -e "s|@RPATH@|$rpath|" \
        -e "s|@VERSION@|$VERSION|" -e "s|@SONAME@|$SONAME|" -e "s|@ARCHIVE_OPTIONS@|$archive_options|" \
        -e "s|@INCLUDE_FROM_LIBDIR@|$(realpath -ms --relative-to="$LIBDIR" "$PREFIX/include")|" \
        "$1" | install -m 644 /dev/stdin "$2"
}

# The link names have a folder of their own, since another library is also called librsync.so.
place "$LIBDIR/$SONAME" install -m 755 "$LIB"
place "$LIBDIR/rsync-posix/librsync.so" ln -sfn "../$SONAME"
place "$LIBDIR/rsync-posix/librsync.a" install -m 644 "$STATIC_LIB"
place "$LIBDIR/rsync-posix/${DETECTOR##*/}" install -m 755 "$DETECTOR"
place "$LIBDIR/rsync-posix/${EXPLORER##*/}" install -m 755 "$EXPLORER"
place "$LIBDIR/pkgconfig/rsync-posix.pc" fill_in packaging/rsync-posix.pc.in
for name in rsync-posix-config.cmake rsync-posix-config-version.cmake; do
    place "$LIBDIR/cmake/rsync-posix/$name" fill_in "packaging/$name.in"
done
for header in include/*.h; do
    place "$PREFIX/$header" install -m 644 "$header"
done
for licence in LICENSE-*; do
    place "$PREFIX/share/doc/rsync-posix/$licence" install -m 644 "$licence"
done
for program in $INSTALL_PROGRAMS; do
    place "$PREFIX/bin/${program##*/}" install -m 755 "$program"
done
for pair in $INSTALL_DATA; do
    place "$PREFIX/share/${pair#*:}" install -m 644 "${pair%%:*}"
done

if [[ $action == uninstall ]]; then
    for folder in "$LIBDIR"/{,cmake/}rsync-posix "$PREFIX/share/doc/rsync-posix"; do
        [[ ! -d $DESTDIR$folder ]] || rmdir --ignore-fail-on-non-empty "$DESTDIR$folder"
    done
fi

# Lets LD_PRELOAD and programs without a run path find the library by its name alone.
if [[ -z $DESTDIR && $EUID == 0 && $LIBDIR =~ ^/(usr/|lib) ]]; then
    /sbin/ldconfig
fi
