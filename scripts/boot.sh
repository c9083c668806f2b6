#!/bin/bash
# Builds the UEFI recipe of docs/guides/building.md, and boots it under QEMU with OVMF. It needs no root.
#
# On Debian: apt-get install qemu-system-x86 ovmf systemd-boot-efi busybox-static
# Debian's cloud kernel, which needs no initrd, is downloaded unless KERNEL names another.
# Set PLATTERFS to use a binary other than this checkout's.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$PATH:/usr/sbin:/sbin"
loader=/usr/lib/systemd/boot/efi/systemd-bootx64.efi
firmware=/usr/share/OVMF/OVMF_CODE_4M.fd

for needed in "$loader" "$firmware" /bin/busybox /usr/bin/qemu-system-x86_64; do
    [ -e "$needed" ] || { echo "boot.sh: $needed is missing: see the top of this script" >&2; exit 1; }
done
if [ -z "${PLATTERFS:-}" ]; then
    cargo build --quiet --manifest-path "$root/Cargo.toml"
    PLATTERFS=${CARGO_TARGET_DIR:-$root/target}/debug/platterfs
fi
platterfs=$(realpath "$PLATTERFS")
kernel=${KERNEL:+$(realpath "$KERNEL")}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# The first block of the page that is in this language.
block() {
    awk -v start="\`\`\`$1" 'inside && /^```/ { exit } inside; $0 == start { inside = 1 }' "$root/docs/guides/building.md"
}

if [ -z "$kernel" ]; then
    apt-get download -qq "$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ { print $2 }')"
    dpkg-deb --fsys-tarfile linux-image-*.deb | tar -x --wildcards './boot/vmlinuz-*'
    mv boot/vmlinuz-* vmlinuz
    kernel=vmlinuz
fi
mkdir -p boot/EFI/BOOT boot/loader/entries rootfs/{bin,dev,sbin}
cp "$loader" boot/EFI/BOOT/BOOTX64.EFI
cp "$kernel" boot/vmlinuz
block conf >boot/loader/entries/linux.conf
block toml >disk.toml

cp /bin/busybox rootfs/bin/
cat >rootfs/sbin/init <<'INIT'
#!/bin/busybox sh
busybox stat -c 'booted, and init belongs to %u:%g' /sbin/init >/booted
busybox sync
busybox poweroff -f
INIT
chmod +x rootfs/sbin/init
tar --owner=0 --group=0 -C rootfs -czf root.tar.gz .

"$platterfs" build disk.toml disk.img
cp "${firmware/CODE/VARS}" vars.fd
timeout "${BOOT_SECONDS:-300}" qemu-system-x86_64 -machine q35 -accel tcg -m 512 -nic none -nographic -no-reboot \
    -drive "if=pflash,format=raw,readonly=on,file=$firmware" -drive if=pflash,format=raw,file=vars.fd \
    -drive if=none,id=disk,format=raw,file=disk.img -device nvme,drive=disk,serial=platterfs \
    </dev/null >console 2>&1 || true
if ! "$platterfs" cat --partition 2 disk.img /booted | grep 'belongs to 0:0'; then
    tail -n 30 console >&2
    exit 1
fi
