#!/bin/bash
# Follows docs/guides/publishing.md on a card laid out like a Raspberry Pi's, flashes the result to a
# larger disk, and boots that under user-mode Linux. The root has this machine's own systemd and tools.
#
# On Debian: apt-get install user-mode-linux systemd fdisk e2fsprogs openssh-client bmap-tools
# TABLE=gpt tries a GPT. Set PLATTERFS to use a binary other than this checkout's.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${PLATTERFS:-}" ]; then
    cargo build --quiet --manifest-path "$root/Cargo.toml"
    PLATTERFS=${CARGO_TARGET_DIR:-$root/target}/debug/platterfs
fi
PATH="$(dirname "$(realpath "$PLATTERFS")"):$PATH:/usr/sbin:/sbin"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Copies programs into the root, with their libraries.
install_programs() {
    local file
    { printf '%s\n' "$@"; ldd "$@" | grep -oE '/[^ :]+ \(' | cut -d' ' -f1; } | sort -u | while read -r file; do
        install -D "$file" "rootfs$file"
    done
}

mkdir -p boot rootfs/{dev,proc,run,sys,tmp,root,etc/ssh,var/log,var/tmp,usr/{bin,sbin,lib,lib64}}
ln -s usr/{bin,sbin,lib,lib64} rootfs/
mapfile -t tools < <(type -P sh basename cat dirname mount mountpoint partx readlink resize2fs rm sfdisk ssh-keygen)
# Newer versions of systemd start each service through a helper.
mapfile -t helpers < <(find /usr/lib/systemd -name systemd-executor)
install_programs "${tools[@]}" "${helpers[@]}" /usr/lib/systemd/systemd{,-shutdown}
units=rootfs/usr/lib/systemd/system
mkdir -p "$units"/multi-user.target.wants
cp /usr/lib/systemd/system/{*.target,systemd-poweroff.service} "$units"
ln -sf multi-user.target "$units/default.target"
cat >"$units/power-off.service" <<'UNIT'
[Unit]
After=first-boot.service
SuccessAction=poweroff
[Service]
Type=oneshot
ExecStart=/bin/sh -c :
UNIT
ln -s ../power-off.service "$units/multi-user.target.wants/"
cp /usr/lib/os-release rootfs/etc/
echo 'root:x:0:0::/root:/bin/sh' >rootfs/etc/passwd
echo 'root:x:0:' >rootfs/etc/group
printf '%s\n' 'LABEL=rootfs / ext4 defaults 0 1' 'LABEL=bootfs /boot vfat defaults 0 2' >rootfs/etc/fstab
mkdir rootfs/boot
echo 0123456789abcdef0123456789abcdef >rootfs/etc/machine-id
ssh-keygen -q -t ed25519 -N '' -f rootfs/etc/ssh/ssh_host_ed25519_key
cat >card.toml <<LAYOUT
table = "${TABLE:-mbr}"
partition = [
    { format = "fat32", label = "bootfs", start = "4M", size = "40M", from = "boot" },
    { format = "ext4", label = "rootfs", size = "600M", from = "rootfs", owner = "0:0" },
]
LAYOUT
platterfs build card.toml card.img

awk '/^```/ { inside = $0 == "```sh"; next } inside' "$root/docs/guides/publishing.md" >recipe
bash -euo pipefail recipe
bmaptool --quiet copy kiosk.img.xz disk.img
small=$(stat -c %s disk.img)
truncate -s 1G disk.img

# The guest ends by signalling its process group, so it gets a session of its own.
setsid --wait timeout --signal=KILL "${BOOT_SECONDS:-120}" linux.uml mem=256M uml_dir="$work" ubda=disk.img \
    root=/dev/ubda2 rw init=/usr/lib/systemd/systemd con=null con0=null,fd:1 </dev/null >console 2>&1 || true

# Reads a file of the booted root with e2fsprogs.
volume="disk.img?offset=$((44 << 20))"
booted() { debugfs -R "cat $1" "$volume" 2>/dev/null; }
size=$(dumpe2fs -h "$volume" 2>/dev/null | awk '/^Block count/ { count = $3 } /^Block size/ { print count * $3 }')
key=$(booted /etc/ssh/ssh_host_ed25519_key.pub)
id=$(booted /etc/machine-id)
echo "published: $((small >> 20)) MiB; root after the boot: $((size >> 20)) MiB; machine id: $id"
if [ "$size" -lt $((970 << 20)) ] || [ "${#id}" != 32 ] || [ "$id" = "$(cat rootfs/etc/machine-id)" ] ||
    [ -z "$key" ] || [ "$key" = "$(cat rootfs/etc/ssh/ssh_host_ed25519_key.pub)" ] || ! e2fsck -fn "$volume"; then
    tail -n 40 console >&2
    exit 1
fi
