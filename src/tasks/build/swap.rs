//! Linux swap space, which is a header in the first page and nothing else.
//!
//! The header is `union swap_header` of the kernel's `include/linux/swap.h`.

use std::io;

use uuid::Uuid;
use zerocopy::little_endian::U32;
use zerocopy::{Immutable, IntoBytes};

use crate::device::Device;

/// `swapon --fixpgsz` adapts the header on a machine with other pages.
const PAGE: u64 = 4096;
/// The least that `mkswap` accepts.
pub const MIN_SIZE: u64 = 10 * PAGE;
/// One byte of `sws_volume` is kept for the terminating NUL.
pub const MAX_LABEL: usize = 15;
const INFO_OFFSET: u64 = 1024;
const MAGIC: &[u8] = b"SWAPSPACE2";

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Info {
    version: U32,
    last_page: U32,
    nr_badpages: U32,
    sws_uuid: [u8; 16],
    sws_volume: [u8; 16],
}

/// Makes swap space of a blank device that has at least [`MIN_SIZE`] bytes.
pub fn make(device: &dyn Device, label: &str, uuid: Uuid) -> io::Result<()> {
    let mut info = Info {
        version: 1.into(),
        last_page: u32::try_from(device.size() / PAGE - 1).unwrap_or(u32::MAX).into(),
        nr_badpages: 0.into(),
        sws_uuid: uuid.into_bytes(),
        sws_volume: [0; 16],
    };
    info.sws_volume.iter_mut().zip(label.bytes()).for_each(|(to, byte)| *to = byte);
    device.write_at(INFO_OFFSET, info.as_bytes())?;
    device.write_at(PAGE - MAGIC.len() as u64, MAGIC)
}
