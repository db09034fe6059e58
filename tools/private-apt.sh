# shellcheck shell=bash
# Sourced. Runs apt-get on an edited copy of the system's list of archives, which is left alone.
# Root is not needed.

# Usage: copy_apt_sources DIRECTORY SED_ARGUMENT...
# Copies keep each entry's signing key and options, in both of apt's formats.
copy_apt_sources() {
    private_apt_directory=$1
    shift
    local copies=$private_apt_directory/sources list='' parts='' number=0 file distribution
    mkdir -p "$copies" "$private_apt_directory"/{lists/partial,cache}
    eval "$(apt-config shell list Dir::Etc::SourceList/f parts Dir::Etc::SourceParts/d)"
    for file in "$list" "$parts"*.list "$parts"*.sources; do
        [[ -f $file ]] || continue
        number=$((number + 1))
        sed -E "$@" "$file" >"$copies/$number.${file##*.}"
    done

    # Only the distribution's archives are of use. Vendors' files are dropped unasked.
    # shellcheck disable=SC2016 # the fields are apt's
    mapfile -t distribution < <(apt-get indextargets --format '$(ORIGIN) $(SITE)' |
        awk '$1 == "Debian" || $1 == "Ubuntu" { sub(/^[a-z+]+:\/\//, "", $2); print $2 }' | sort -u)
    if ((${#distribution[@]} > 0)); then
        for file in "$copies"/*; do
            grep -qF -f <(printf '%s\n' "${distribution[@]}") "$file" || rm "$file"
        done
    fi
}

private_apt() {
    apt-get -qq -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts="$private_apt_directory/sources" \
        -o Dir::State::Lists="$private_apt_directory/lists" -o Dir::Cache="$private_apt_directory/cache" \
        -o APT::Sandbox::User="$(id -un)" "$@"
}
