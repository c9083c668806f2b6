#!/bin/bash
# Runs standard suites on fresh mounts, checks each image afterwards, and prints the tallies.
#
#   scripts/conformance.sh FORMAT                     pjdfstest, fsx, and xfstests if it is named
#   scripts/conformance.sh FORMAT SUITE [ARGUMENT...]  one suite, or some of its tests
#
#   FORMAT        fat32, exfat, ext2, ext4, or another type that mkfs knows
#   XFSTESTS_DIR  a checkout of xfstests that you have built
#   PLATTERFS     the binary to test [default: a debug build]
#   EXTRA_OPTIONS more mount options, such as nowriteback
#   CONTAINER     qcow2 puts the volume of pjdfstest and fsx inside that container
#   PEER          exfat-fuse runs pjdfstest and fsx on that driver, and only prints the tallies
#   FSX_OPS       how many operations fsx makes [default: 20000]
#
# Needs root or sudo. All mounts and processes live in namespaces that end with the script.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin"
# shellcheck source=scripts/conformance/common.sh
. "$here/conformance/common.sh"

usage() {
    sed -n '2,15s/^# \?//p' "$0" >&2
    exit 2
}

# Builds as the caller, then runs this script again as root, confined.
confine() {
    local sudo=()
    if [ -z "${PLATTERFS:-}" ]; then
        PLATTERFS=$(cd "$here/.." && cargo build --locked --message-format json-render-diagnostics |
            sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
    fi
    PLATTERFS=$(realpath "$PLATTERFS")
    WORK=$(mktemp -d --tmpdir platterfs-conformance-XXXXXX)
    trap 'rmdir "$WORK"' EXIT
    export PLATTERFS WORK CONFORMANCE_CONFINED=1
    [ "$(id -u)" = 0 ] || sudo=(sudo -E env "PATH=$PATH")
    "${sudo[@]}" "${CONFINED[@]}" "$0" "$@"
}

# Runs a command on a fresh mount at $WORK/mnt. Its exit status goes to $suite_status.
on_fresh_mount() {
    local image=$WORK/image
    make_image "$image"
    if [ -n "${CONTAINER:-}" ]; then
        qemu-img convert -f raw -O "$CONTAINER" "$WORK/image" "$WORK/container"
        image=$WORK/container
    fi
    if [ -n "${PEER:-}" ]; then
        # Root's exfat-fuse mounts only block devices.
        mount -t exfat-fuse -o "loop,$(mount_options)" "$image" "$WORK/mnt"
    else
        "$PLATTERFS" mount -o "$(mount_options)" "$image" "$WORK/mnt"
    fi
    suite_status=0
    RUST_BACKTRACE=0 NO_COLOR=1 timeout 1800 "$@" >"$WORK/log" 2>&1 || suite_status=$?
    if [ -n "${PEER:-}" ]; then
        timeout 60 umount "$WORK/mnt" || failed=1
    else
        timeout 60 "$PLATTERFS" unmount "$WORK/mnt" || failed=1
    fi
    if [ -n "${CONTAINER:-}" ]; then
        qemu-img check -q "$image" || failed=1
        qemu-img convert -f "$CONTAINER" -O raw "$image" "$WORK/image"
    fi
    check_image "$WORK/image" || failed=1
}

run_pjdfstest() {
    local nap=0.02
    # A test sleeps this long to see a time change, and FAT counts in steps of two seconds.
    # Our exFAT shows its steps of 10 ms.
    if [[ $FORMAT == fat* || -n ${PEER:-} ]]; then nap=2.05; fi
    cat >"$WORK/pjdfstest.toml" <<END
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = $nap
[dummy_auth]
entries = [["nobody", "$(id -gn nobody)"], ["daemon", "$(id -gn daemon)"]]
END
    on_fresh_mount pjdfstest -c "$WORK/pjdfstest.toml" -p "$WORK/mnt" "$@"
    if ! grep -q '^Summary' "$WORK/log"; then
        echo "pjdfstest did not finish:"
        tail "$WORK/log"
        failed=1
    fi
    awk '$2 ~ /^(ok|FAILED|skipped)$/ { print $1, $2 }' "$WORK/log" >"$WORK/results"
    if ! tally pjdfstest "$WORK/results" strict && [ -z "${PEER:-}" ]; then
        awk 'NR == FNR { bad[$1]; next } /^[^\t ]/ { show = $1 in bad } show' "$WORK/unexpected" "$WORK/log"
        failed=1
    fi
}

run_fsx() {
    local operations=${FSX_OPS:-20000}
    printf '%s\n' 'flen = 1048576' '[weights]' 'close_open = 1' 'invalidate = 1' 'truncate = 2' \
        {fsync,fdatasync,posix_fallocate,punch_hole,sendfile,copy_file_range}' = 1' >"$WORK/fsx.toml"
    on_fresh_mount fsx -f "$WORK/fsx.toml" -N "$operations" -S 1 -P "$WORK" "$@" "$WORK/mnt/file"
    if [ "$suite_status" = 0 ]; then
        echo "fsx on $FORMAT: $operations operations passed"
    else
        tail -n 30 "$WORK/log"
        echo "fsx on $FORMAT: FAILED"
        [ -n "${PEER:-}" ] || failed=1
    fi
}

[[ ${1:-} =~ ^(fat(12|16|32)|exfat|ext[234])$ && ${2:-fsx} =~ ^(pjdfstest|fsx|xfstests)$ ]] || usage
[[ -z ${PEER:-} || $PEER/$1 == exfat-fuse/exfat ]] || usage
if [ -z "${CONFORMANCE_CONFINED:-}" ]; then
    confine "$@"
    exit
fi
export FORMAT=$1
failed=0
mount -t tmpfs -o mode=755 conformance "$WORK"
mkdir "$WORK/mnt"
read -ra suites <<<"${2:-pjdfstest fsx ${XFSTESTS_DIR:+xfstests}}"
for suite in "${suites[@]}"; do
    case $suite in
    pjdfstest) run_pjdfstest "${@:3}" ;;
    fsx) run_fsx "${@:3}" ;;
    xfstests) "$here/conformance/xfstests.sh" "${@:3}" || failed=1 ;;
    esac
done
exit "$failed"
