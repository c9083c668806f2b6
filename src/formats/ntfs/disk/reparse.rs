//! Reparse points, and the two ways in which Unix's special files are stored.

use zerocopy::little_endian::{U16, U32, U64};

use super::name::to_bytes;
use super::{read_at, slice_at};
use crate::codec::WindowsCodec;
use crate::fs::Kind;

pub const MAX_REPARSE_SIZE: u64 = 16 << 10;
/// The magic and a target of `PATH_MAX` units.
pub const MAX_INTERIX_SIZE: u64 = 8 + 2 * 4096;

const MOUNT_POINT: u32 = 0xa000_0003;
const SYMLINK: u32 = 0xa000_000c;
const LX_SYMLINK: u32 = 0xa000_001d;
const DEDUP: u32 = 0x8000_0013;
const WOF: u32 = 0x8000_0017;
const AF_UNIX: u32 = 0x8000_0023;
const LX_FIFO: u32 = 0x8000_0024;
const LX_CHR: u32 = 0x8000_0025;
const LX_BLK: u32 = 0x8000_0026;
/// The sixteen cloud tags differ in the bits of [`CLOUD_VARIANT`].
const CLOUD: u32 = 0x9000_001a;
const CLOUD_VARIANT: u32 = 0xf000;

const WOF_PROVIDER_WIM: u32 = 1;
const WOF_PROVIDER_FILE: u32 = 2;

/// What a record stands for, besides a plain file or directory.
#[derive(Clone, Debug, Default)]
pub enum Special {
    #[default]
    None,
    /// A symlink whose target is already a Unix path.
    UnixLink(Vec<u8>),
    /// A symlink or a junction. The target has `/` in place of `\`.
    WindowsLink(Vec<u8>),
    /// A FIFO, a socket, or a device with its number.
    Node(Kind, u32),
    /// A file that the Windows Overlay Filter compressed, with the size of its chunks.
    Wof(WindowsCodec, u64),
    /// A file that may be a placeholder for one on a server.
    Cloud,
    /// A file whose content we cannot give, with the reason and the way out.
    Unreadable(String),
}

impl Special {
    /// Reads the value of `$REPARSE_POINT`. `ea` is that of `$EA`, which has a WSL device's number.
    pub fn from_reparse_point(value: &[u8], ea: &[u8]) -> Option<Self> {
        let tag = read_at::<U32>(value, 0)?.get();
        let data = slice_at(value, 8, read_at::<U16>(value, 4)?.into())?;
        let windows_link = |path_buffer: usize| {
            let [offset, len] = read_at::<[U16; 2]>(data, 0)?.map(usize::from);
            let substitute_name = to_bytes(slice_at(data, path_buffer + offset, len)?);
            let slashed = substitute_name.iter().map(|it| if *it == b'\\' { b'/' } else { *it });
            Some(Self::WindowsLink(slashed.collect()))
        };
        Some(match tag {
            MOUNT_POINT => windows_link(8)?,
            SYMLINK => windows_link(12)?,
            LX_SYMLINK => Self::UnixLink(data.get(4..)?.to_vec()),
            AF_UNIX => Self::Node(Kind::Socket, 0),
            LX_FIFO => Self::Node(Kind::Fifo, 0),
            LX_CHR => Self::Node(Kind::CharDevice, wsl_device(ea)?),
            LX_BLK => Self::Node(Kind::BlockDevice, wsl_device(ea)?),
            WOF => Self::from_wof(read_at::<[U32; 4]>(data, 0)?.map(u32::from)),
            DEDUP => Self::Unreadable(
                "the file is deduplicated, which platterfs does not read; copy it on Windows Server"
                    .into(),
            ),
            _ if tag & !CLOUD_VARIANT == CLOUD => Self::Cloud,
            _ => Self::Unreadable(format!(
                "the file has the reparse tag {tag:#010x}, which platterfs does not read; copy it \
                 on Windows"
            )),
        })
    }

    fn from_wof(fields: [u32; 4]) -> Self {
        match fields {
            [1, WOF_PROVIDER_FILE, 1, 0] => Self::Wof(WindowsCodec::Xpress, 4 << 10),
            [1, WOF_PROVIDER_FILE, 1, 1] => Self::Wof(WindowsCodec::Lzx, 32 << 10),
            [1, WOF_PROVIDER_FILE, 1, 2] => Self::Wof(WindowsCodec::Xpress, 8 << 10),
            [1, WOF_PROVIDER_FILE, 1, 3] => Self::Wof(WindowsCodec::Xpress, 16 << 10),
            [_, WOF_PROVIDER_WIM, ..] => Self::Unreadable(
                "the file's content is in a WIM archive (WIMBoot); extract it with `wimextract`"
                    .into(),
            ),
            _ => Self::Unreadable(
                "the file has an unknown kind of WOF compression; copy it on Windows".into(),
            ),
        }
    }

    /// Reads the content of a small file with the system attribute, in the way of Interix.
    pub fn from_interix(content: &[u8], is_hidden: bool) -> Self {
        let device = |kind| match read_at::<[U64; 2]>(content, 8) {
            Some([major, minor]) if content.len() == 24 => {
                Self::Node(kind, device_number(major.get() as u32, minor.get() as u32))
            }
            _ => Self::None,
        };
        match content.split_first_chunk::<8>() {
            Some((b"IntxLNK\x01", target @ [_, ..])) => Self::UnixLink(to_bytes(target)),
            Some((b"IntxCHR\0", _)) => device(Kind::CharDevice),
            Some((b"IntxBLK\0", _)) => device(Kind::BlockDevice),
            None if content.is_empty() && !is_hidden => Self::Node(Kind::Fifo, 0),
            None if content.len() == 1 && !is_hidden => Self::Node(Kind::Socket, 0),
            _ => Self::None,
        }
    }
}

/// Finds `$LXDEV` in a list of `FILE_FULL_EA_INFORMATION`.
fn wsl_device(mut ea: &[u8]) -> Option<u32> {
    const NAME: &[u8] = b"$LXDEV\0";
    while slice_at(ea, 8, NAME.len()) != Some(NAME) {
        let next_entry_offset = read_at::<U32>(ea, 0)?.get() as usize;
        ea = ea.get(next_entry_offset..).filter(|_| next_entry_offset > 0)?;
    }
    let [major, minor] = read_at::<[U32; 2]>(ea, 8 + NAME.len())?;
    Some(device_number(major.get(), minor.get()))
}

fn device_number(major: u32, minor: u32) -> u32 {
    minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12
}
