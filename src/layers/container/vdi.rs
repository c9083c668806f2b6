//! VirtualBox's VDI: a header, a block table, and the blocks in the order of their first write.
//!
//! There is no specification. The fields are those of `VDIHEADER1` in VirtualBox's
//! <https://github.com/VirtualBox/virtualbox/blob/main/src/VBox/Storage/VDICore.h>.

use std::io;
use std::sync::Arc;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::blocks::Blocks;
use super::support::{disk_size, holds, read_struct, read_table, unsupported};
use super::{Container, Context, InnerDisk};
use crate::device::Device;

const SIGNATURE: &[u8] = b"\x7f\x10\xda\xbe";
const DYNAMIC: u32 = 1;
const FIXED: u32 = 2;
const UNDO: u32 = 3;
const DIFFERENCING: u32 = 4;
/// The table entries from this value on mark blocks of zeros: discarded, or never written.
const DISCARDED: u32 = u32::MAX - 1;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    banner: [u8; 64],
    signature: [u8; 4],
    minor_version: U16,
    major_version: U16,
    len: U32,
    /// `u32Type`.
    kind: U32,
    flags: U32,
    comment: [u8; 256],
    /// `offBlocks`.
    table_offset: U32,
    /// `offData`.
    data_offset: U32,
    geometry: [U32; 5],
    /// `cbDisk`.
    size: U64,
    /// `cbBlock`.
    block_size: U32,
    /// `cbBlockExtra`: the number of bytes before each block.
    block_extra: U32,
    /// `cBlocks`.
    blocks: U32,
}

pub struct Vdi;

impl Container for Vdi {
    fn name(&self) -> &'static str {
        "vdi"
    }

    fn what(&self) -> &'static str {
        "a VDI file"
    }

    fn examiner(&self) -> &'static str {
        "qemu-img check"
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, std::mem::offset_of!(Header, signature) as u64, SIGNATURE)
    }

    fn open(&self, file: Arc<dyn Device>, _: &mut Context<'_>) -> io::Result<InnerDisk> {
        let header: Header = read_struct(&*file, 0)?;
        let variant = match (header.major_version.get(), header.kind.get()) {
            (1, DYNAMIC) => "dynamic",
            (1, FIXED) => "fixed",
            (1, UNDO | DIFFERENCING) => {
                return Err(unsupported(
                    "this is a differencing VDI: flatten it with `VBoxManage clonemedium`",
                ));
            }
            (1, kind) => {
                return Err(unsupported(format_args!(
                    "VDI image type {kind} is unknown: convert it with `VBoxManage clonemedium`"
                )));
            }
            (version, _) => {
                return Err(unsupported(format_args!(
                    "VDI version {version} is not supported: convert it with `VBoxManage clonemedium`"
                )));
            }
        };
        let [table_offset, data_offset, block_size, extra, blocks] = [
            header.table_offset,
            header.data_offset,
            header.block_size,
            header.block_extra,
            header.blocks,
        ]
        .map(|field| u64::from(field.get()));
        let table: Vec<U32> = read_table(&*file, table_offset, blocks)?;
        let starts = table.iter().map(|entry| match entry.get() {
            DISCARDED.. => 0,
            place => u64::from(place)
                .saturating_mul(block_size + extra)
                .saturating_add(data_offset + extra),
        });
        let blocks = Blocks::new(file, disk_size(header.size.get(), 1)?, block_size, starts)?;
        Ok(blocks.into_disk(self.what(), vec![variant.into()]))
    }
}
