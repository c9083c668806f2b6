# shellcheck shell=bash
# Prepares user-mode Linux for device mapper and RAID. Its root is the host's, so the tools get a
# /run of their own.
mount -n -t tmpfs none /run
mkdir -p /run/lib /run/lvm /run/lock /run/cryptsetup /run/m
ln -s /usr/lib/uml/modules /run/lib/modules
modprobe -d /run -a cbc ecb xts hmac essiv dm-mod dm-crypt dm-snapshot dm-raid raid0 raid1
export DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1 LVM_SYSTEM_DIR=/run/lvm
cat >/run/lvm/lvm.conf <<'CONF'
activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
backup { backup = 0 archive = 0 }
devices { obtain_device_list_from_udev = 0 types = ["ubd", 16] scan_lvs = 0 }
CONF

unlock() { cryptsetup open -d key "$1" "$2"; }
