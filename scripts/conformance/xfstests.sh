#!/bin/bash
# The xfstests part of conformance.sh: the named tests, or the generic quick group.
# Each test gets fresh images, namespaces of its own and a time limit, and its images are checked.
#
#   XFSTESTS_DRIVER   platterfs, or a peer to compare it with: kernel or fuse2fs [default: platterfs]
#   XFSTESTS_LIMIT    seconds for one test [default: 600]
#   XFSTESTS_RESULTS  where the logs go [default: results/DRIVER-FORMAT in the checkout]
set -euo pipefail
# shellcheck source=scripts/conformance/common.sh
. "$(dirname "$0")/common.sh"

if [ ! -x "${XFSTESTS_DIR:-}/ltp/fsstress" ]; then
    echo "set XFSTESTS_DIR to a checkout of xfstests in which you have run make" >&2
    exit 2
fi
driver=${XFSTESTS_DRIVER:-platterfs}
if [[ ! $driver =~ ^(platterfs|kernel|fuse2fs)$ ]]; then
    echo "XFSTESTS_DRIVER is platterfs, kernel or fuse2fs" >&2
    exit 2
fi
results=$(realpath -m "${XFSTESTS_RESULTS:-$XFSTESTS_DIR/results/$driver-$FORMAT}")

# Half the group needs what no mount of ours has. Starting a test to hear that takes a second.
absent='(test|scratch)_(reflink|dedupe|shutdown|encryption|verity|swapfile|casefold)'
absent+='|dm_target|log_writes|block_device|quota'
absent+='|xfs_io_command "?(fiemap|exchangerange|fcollapse|finsert)'

# fuse2fs comes with no helpers. It writes after the unmount, so that must wait for it to end.
# It gives every mount the type fuse.ext4.
write_fuse2fs_helpers() {
    cat >"$WORK/sbin/mount.fuse.fuse2fs" <<'END'
#!/bin/sh
image=$1 dir=$2
shift 2
exec fuse2fs "$image" "$dir" -o default_permissions,dev,suid "$@"
END
    cat >"$WORK/sbin/umount.fuse.ext4" <<'END'
#!/bin/sh
umount --internal-only "$@" || exit
while pgrep -r D,R,S -f "^fuse2fs .* $1 " >/dev/null; do sleep 0.02; done
END
    chmod +x "$WORK"/sbin/{mount.fuse.fuse2fs,umount.fuse.ext4}
}

# Everything here is seen only in our mount namespace.
prepare() {
    local file user id=61000
    mkdir -p "$results" "$WORK"/{bin,test,scratch,home,tmp}
    cp -a /sbin/. "$WORK/sbin"
    cp "$PLATTERFS" "$WORK/bin/platterfs"
    for file in {,u}mount.fuse.platterfs; do ln -sf "$WORK/bin/platterfs" "$WORK/sbin/$file"; done
    write_fuse2fs_helpers
    mount --bind "$WORK/sbin" /sbin
    # xfstests expects df to call the type just `fuse`.
    printf '#!/bin/sh\n%s "$@" | sed "s/ fuse[.][a-z0-9]* / fuse /"\n' "$(command -v df)" >"$WORK/bin/df"
    chmod +x "$WORK/bin/df"
    cp /etc/passwd /etc/group "$WORK"
    for user in fsgqa fsgqa2 123456-fsgqa; do
        if ! id "$user" >/dev/null 2>&1; then
            echo "$user:*:$((++id)):$id::$WORK/home:/bin/bash" >>"$WORK/passwd"
            echo "$user:*:$id:" >>"$WORK/group"
        fi
    done
    for file in passwd group; do mount --bind "$WORK/$file" "/etc/$file"; done
}

# configure TEST_DEVICE SCRATCH_DEVICE
configure() {
    local type="fuse FUSE_SUBTYP=.$driver" options
    options=$(mount_options)
    if [ "$driver" = kernel ]; then
        type=${FORMAT/#fat*/vfat}
        options=${options#allow_other,}
    fi
    cat >"$WORK/config" <<END
export FSTYP=$type
export TEST_DEV=$1 TEST_DIR=$WORK/test
export SCRATCH_DEV=$2 SCRATCH_MNT=$WORK/scratch
export MOUNT_OPTIONS=-o$options TEST_FS_MOUNT_OPTS=-o$options
export RESULT_BASE=$results
END
}

# Runs inside a test's namespaces. The daemons die with them, so wait until they have flushed.
run_confined() {
    local dir status=0 devices=("$WORK"/{test,scratch}.img)
    if [ "$driver" = kernel ]; then
        devices=("$(losetup --find --show "${devices[0]}")" "$(losetup --find --show "${devices[1]}")")
        # A device that is open is detached at its last close, however the test ends.
        exec 8<"${devices[0]}" 9<"${devices[1]}"
        losetup --detach "${devices[@]}"
    fi
    configure "${devices[@]}"
    cd "$XFSTESTS_DIR"
    TMPDIR=$WORK/tmp PATH=$WORK/bin:$PATH HOST_OPTIONS=$WORK/config ./check "$1" 8<&- 9<&- || status=$?
    for dir in test scratch; do umount "$WORK/$dir" 2>/dev/null || true; done
    while pgrep -r D,R,S 'plat|fuse2fs' >/dev/null; do sleep 0.05; done
    return "$status"
}

# An extent tree that e2fsck offers to make smaller is not damaged.
# A kernel driver's devices are checked by xfstests itself, which also wipes the scratch one.
check_images() {
    local offer='Optimize\? no|^$'
    [ "$driver" != kernel ] || return 0
    check_image "$WORK/test.img" "$offer" && check_image "$WORK/scratch.img" "$offer"
}

# Prints `ok`, `FAILED` or `skipped`, and perhaps why.
run_one() {
    local need status=0 log=$results/${1//\//-}.log
    if grep -qE '(> */proc/sys/(vm/dirty|kernel|fs)|sysctl -q?w)' "$XFSTESTS_DIR/tests/$1"; then
        echo "skipped it would change settings of the whole machine"
        return
    fi
    if need=$(grep -m 1 -oE "^_require_($absent)" "$XFSTESTS_DIR/tests/$1"); then
        echo "skipped it needs ${need#_require_}" | tr -d '"'
        return
    fi
    make_image "$WORK/test.img"
    make_image "$WORK/scratch.img"
    timeout -s KILL "${XFSTESTS_LIMIT:-600}" "${CONFINED[@]}" "$0" --confined "$1" \
        >"$log" 2>&1 </dev/null || status=$?
    if [ "$status" = 137 ]; then
        echo "FAILED out of time"
    elif [ "$status" != 0 ]; then
        echo "FAILED see $log"
    elif grep -q '^Not run:' "$log"; then
        echo "skipped $(sed -n 's/.*\[not run\] *//p' "$log" | head -n 1)"
    elif ! check_images >>"$log"; then
        echo "FAILED the image is damaged, see $log"
    else
        echo ok
    fi
}

if [ "${1:-}" = --confined ]; then
    run_confined "$2"
    exit
fi
tests=("$@")
if [ $# = 0 ]; then
    mapfile -t tests < <(awk '/^[0-9]+ (.* )?quick( |$)/ { print "generic/" $1 }' \
        "$XFSTESTS_DIR/tests/generic/group.list")
fi
prepare
for test in "${tests[@]}"; do
    started=$SECONDS
    echo "$test $(run_one "$test") ($((SECONDS - started)) s)"
done | tee "$results/summary"
if [ "$driver" = platterfs ]; then
    tally xfstests "$results/summary"
else
    cut -d' ' -f2 "$results/summary" | sort | uniq -c
fi
