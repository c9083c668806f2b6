#!/bin/bash
# Has Linux's exfat driver and platterfs take turns on the same volumes. Each must read what the
# other left, and both checkers must pass every state. Last, Linux loses its power.
#
# The driver is that of Debian's kernel under QEMU, since user-mode Linux lacks it. It takes about
# two minutes, and needs no root. On Debian, first install:
#   qemu-system-x86 busybox-static cpio kmod exfatprogs
#
#   scripts/exfat-linux.sh
#
# PLATTERFS names another binary. KERNEL_DIR names a folder with a kernel's boot/ and lib/modules/;
# without it, Debian's is downloaded into target/.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$PATH:/usr/sbin:/sbin" LC_ALL=C.UTF-8
kernel=${KERNEL_DIR:-$root/target/linux}
if [ -z "${PLATTERFS:-}" ]; then
    cargo build --quiet --manifest-path "$root/Cargo.toml"
    PLATTERFS=${CARGO_TARGET_DIR:-$root/target}/debug/platterfs
fi

work=$(mktemp -d)
trap 'cd /; fusermount3 -uqz "$work/mnt" || true; rm -rf "$work"' EXIT
cd "$work"
mkdir mnt model guest guest/{bin,dev,mnt,modules,tmp}

fetch_kernel() {
    local package
    package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
    apt-get download -qq "$package"
    mkdir -p "$kernel"
    dpkg-deb --extract ./*.deb "$kernel"
    depmod --basedir "$kernel" "$(ls "$kernel/lib/modules")"
}

# What both sides run, in the root of a volume.
cat >guest/turn.sh <<'TURN'
manifest() {
    find . -type d | LC_ALL=C sort
    find . -type f -exec md5sum {} + | LC_ALL=C sort
    stat -c %Y dated*
}

turn() {
    mkdir -p "DCIM/turn $1" many
    for n in $(seq 60); do echo "$1 $n" >"many/entry $n of turn $1"; done
    for n in 1 2 3 4 5 6; do
        seq "$1" "$((n * 3000))" >>"grows $((n % 2))"
        seq "$((n * 700))" >"DCIM/turn $1/Hệ điều hành $n.JPG"
    done
    seq 9 >"$(printf "%0255d" "$1")"
    touch -d "202$1-02-03 04:05:07" "dated $1"
    if [ "$1" -gt 1 ]; then
        before="turn $(($1 - 1))"
        rm "many/entry 1"?" of $before"
        seq 5000 >>"many/entry 2 of $before"
        truncate -s 1000 "DCIM/$before/Hệ điều hành 6.JPG"
        mv "many/entry 3 of $before" "DCIM/$before/Hệ điều hành 1.JPG"
        mv "DCIM/$before" "many/moved $before"
    fi
}
TURN
export TZ=UTC
# shellcheck disable=SC1091
. guest/turn.sh

# Runs shell commands under Linux in the root of each volume, and then cuts the power.
linux() {
    local drives=() image
    for image in *.img; do
        drives+=(-drive "file=$image,format=raw,if=virtio")
    done
    (cd model && manifest) >guest/expected
    cat >guest/init <<INIT
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs none /dev
for module in /modules/*; do insmod \$module; done
. /turn.sh
for disk in /dev/vd?; do
    (set -e; mkdir -p /mnt\$disk; mount -t exfat \$disk /mnt\$disk; cd /mnt\$disk
    manifest | diff /expected -; $1; echo "passed: \$disk")
done
dmesg | grep -i 'exfat.*error'
poweroff -nf
INIT
    chmod +x guest/init
    (cd guest && find . | cpio --quiet --create --format=newc) >initrd
    timeout 300 qemu-system-x86_64 -m 512 -nic none -nographic -no-reboot -initrd initrd \
        -kernel "$kernel"/boot/vmlinuz-* -append 'console=ttyS0 quiet panic=-1' \
        "${drives[@]}" </dev/null >console
    if [ "$(grep -c 'passed: ' console)" != $((${#drives[@]} / 2)) ] || grep -qi 'exfat.*error' console; then
        cat console >&2
        exit 1
    fi
}

# Likewise under platterfs, once the volume has passed both checkers.
platterfs() {
    local image
    for image in *.img; do
        timeout 60 fsck.exfat -n "$image"
        "$PLATTERFS" fsck "$image"
        "$PLATTERFS" mount "$image" mnt
        (cd mnt && "$@")
        "$PLATTERFS" unmount mnt
    done
}

compare_and() {
    diff <(cd "$work/model" && manifest) <(manifest)
    "$@"
}

if [ ! -d "$kernel/boot" ]; then
    fetch_kernel
fi
cp "$(command -v busybox)" guest/bin/
number=100
while read -r _ module _; do
    if ! compgen -G "guest/modules/*-${module##*/}" >/dev/null; then
        cp "$module" "guest/modules/$((number++))-${module##*/}"
    fi
done < <(modprobe --dirname "$kernel" --set-version "$(ls "$kernel/lib/modules")" \
    --show-depends --all virtio_pci virtio_blk nls_utf8 exfat)

"$PLATTERFS" mkfs --type exfat --size 32M usual.img
"$PLATTERFS" mkfs --type exfat --size 8M --cluster-size 512 small-clusters.img
"$PLATTERFS" mkfs --type exfat --size 64M --sector-size 4096 --cluster-size 128K large-sectors.img
truncate -s 32M theirs.img
mkfs.exfat theirs.img >/dev/null

platterfs turn 1
(cd model && turn 1)
# shellcheck disable=SC2016
linux 'turn 2; cd /; umount /mnt$disk'
(cd model && turn 2)
platterfs compare_and turn 3
(cd model && turn 3)
for image in *.img; do
    "$PLATTERFS" defrag "$image"
done

linux 'turn 4; sync; mkdir unsynced; seq 90000 | dd of=unsynced/a conv=fsync; seq 90000 >unsynced/b'
(cd model && turn 4)
for image in *.img; do
    "$PLATTERFS" fsck --repair "$image" || [ $? = 1 ]
done
platterfs rm -rf unsynced FOUND.000
platterfs compare_and true
echo "Linux and platterfs agree on $(echo *.img)"
