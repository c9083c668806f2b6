//! The volumes of the simulation tests, which mkfs.xfs fills from a prototype file.
//!
//! Most are of version 4: on version 5 a checksum stops nearly all damage before a parser sees it.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Directories of each form, both forms of symlink, and a device. The variables make mkfs.xfs
/// accept less than 300 MiB. The long symlink needs a block only on version 4, because mkfs.xfs 6.1
/// leaves out the header that version 5 requires there.
const PROTOTYPE: &str = r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    export TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1; seq 3000 >text; echo short >short
    { printf 'boot\n0 0\nd--755 0 0\ntext ---644 1 2 text\nnull c--666 0 0 1 3\n'
      printf 'near l--777 0 0 text\nfar l--777 0 0 %0300d\n' 7
      for count in 2 12 40 200; do
        echo "dir$count d--755 0 0"; seq -f 'entry-%030g ---600 0 0 short' $count; echo '$'
      done; echo '$'; } >prototype
    truncate -s 0 "$0"; truncate -s 16M "$0""#;

/// Attributes in the inode, in several leaves, and in blocks of their own.
const XATTRS: &str = r#"{ echo 'path /null'; echo 'attr_set -r -v 5 small'
      echo 'path /text'; echo 'attr_set -v 9000 large'; seq -f 'attr_set -v 60 key%g' 80
    } | xfs_db -x "$0""#;

const fn volume(name: &'static str, flags: &'static str) -> Setup {
    Setup { name, format: Format::XFS, kib: 0, source: Source::Theirs(flags), tools: &Xfsprogs }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "xfs",
    setups: &[
        volume("xfs-v5", ""),
        volume("xfs-v4", "-m crc=0 -b size=1024"),
        volume("xfs-v4-small-blocks", "-m crc=0 -b size=512 -n ftype=0,version=ci"),
    ],
    access: Access::ReadOnly,
}];

struct Xfsprogs;

impl Tools for Xfsprogs {
    fn mkfs(&self, _: &Setup, flags: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        Image::after(
            blank,
            &format!("{PROTOTYPE}\nmkfs.xfs -q -p prototype {flags} \"$0\"\n{XATTRS}"),
        )
    }
}
