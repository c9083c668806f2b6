#!/bin/bash
# Makes root/t, a tree with all that a plain ustar header cannot describe.
set -euo pipefail
mkdir -p root/t
cd root/t
long=$(printf 'n%.0s' {1..120})
mkdir -p "$long/$long" empty
echo deep >"$long/$long/chương"
echo bytes >$'\xff\xfe'
ln "$long/$long/chương" twin
ln -s "$long/$long" link
mknod null c 1 3
mknod disk b 259 70000
mkfifo pipe
truncate -s 9G sparse
echo middle | dd of=sparse bs=1 seek=5000000 conv=notrunc status=none
truncate -s 1M hole
echo owned >owned
chown 3000000:5 owned
chmod 4750 owned
setfattr -n 'user.a=b' -v 0x00ff0a owned
setfacl -m u:7:rw,g:9:r twin
setfacl -d -m u:7:rwx empty
find . -depth -exec touch -h -d @1700000000 {} +
