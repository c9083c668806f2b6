#!/bin/bash
# Makes disk.img: FAT on /boot/firmware, an ext4 root, ext4 on /home, and read-only ext2 on /srv.
set -euo pipefail
umask 022
mkdir -p root/{boot/firmware,etc,home,srv,usr/bin,usr/lib} home/pi srv
ln -s usr/bin root/bin
ln -s usr/lib root/lib
ln -s ../usr/lib/os-release root/etc/os-release
ln -s firmware/config.txt root/boot/config.txt
ln -s ../../etc root/home/shadowed
ln -s ../../etc/passwd home/pi/accounts
echo 'PRETTY_NAME="Debian GNU/Linux 12 (bookworm)"' >root/usr/lib/os-release
printf '%s\n' root:x:0:0::/root:/bin/sh pi:x:1000:1000::/home/pi:/bin/sh >root/etc/passwd
printf '%s\n' root:x:0: pi:x:1000: >root/etc/group
cat >root/etc/fstab <<END
proc                 /proc          proc defaults
PARTUUID=0a1b2c3d-01 /boot/firmware vfat defaults
PARTUUID=0a1b2c3d-02 /              ext4 defaults
LABEL=home           /home          ext4 defaults
/dev/mmcblk0p4       /srv           ext2 ro
END
echo color=no >home/pi/rc
chown -hR 1000:1000 home/pi
echo signed >srv/data
echo gpu_mem=16 >config.txt
bash -eu more.sh

truncate -s 27M disk.img
printf '%s\n' 'label-id: 0x0a1b2c3d' ,4M,c ,16M ,4M ,2M | sfdisk -q disk.img
mkfs.fat --offset 2048 disk.img 4096
mcopy -i disk.img@@1M config.txt ::
mke2fs -qF -t ext4 -d root -U 11111111-2222-3333-4444-555555555555 -E offset=$((5 << 20)) disk.img 16M
mke2fs -qF -t ext4 -d home -L home -E offset=$((21 << 20)) disk.img 4M
mke2fs -qF -t ext2 -d srv -E offset=$((25 << 20)) disk.img 2M
rm -r root home srv config.txt
