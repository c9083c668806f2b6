//! Joins the operations of log records into transactions.
//!
//! Each operation carries a region, or a part of one. A transaction's first region is its header.
//! Each item then has a format region, which starts with the item's type and its count of regions.

use std::ops::Range;

use rustc_hash::FxHashMap;
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout, little_endian};

use super::damaged;
use super::records::{Log, Position, Record};
use crate::error::{Error, Result};
use crate::formats::xfs::disk::{array, view};

const START_TRANS: u8 = 0x1;
const COMMIT_TRANS: u8 = 0x2;
const WAS_CONT_TRANS: u8 = 0x8;
const UNMOUNT_TRANS: u8 = 0x20;
/// The bound on the memory of uncommitted transactions. Linux commits at about 32 MiB.
const MAX_PENDING: usize = 256 << 20;
/// The memory that an operation costs beyond its bytes.
const OVERHEAD: usize = 64;

/// `xlog_op_header`
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Operation {
    oh_tid: U32,
    oh_len: U32,
    _oh_clientid: u8,
    oh_flags: u8,
    _oh_res2: [u8; 2],
}

pub fn is_unmount(record: &Record) -> bool {
    let first = view::<Operation>(&record.data, 0);
    record.operation_count() == 1 && first.is_some_and(|it| it.oh_flags & UNMOUNT_TRANS != 0)
}

pub struct Transaction {
    /// The log sequence number of the record in which it starts.
    pub lsn: u64,
    regions: Vec<Vec<u8>>,
    memory: usize,
}

pub struct Item<'a> {
    pub kind: u16,
    pub format: &'a [u8],
    pub regions: &'a [Vec<u8>],
}

pub fn malformed_item() -> Error {
    damaged("an item is malformed")
}

impl Transaction {
    pub fn items(&self) -> Result<Vec<Item<'_>>> {
        let mut items = Vec::new();
        let mut rest = self.regions.get(1..).unwrap_or_default();
        while let Some((format, after)) = rest.split_first() {
            let Some([kind, count]) = array::<little_endian::U16>(format, 0, 2) else {
                return Err(malformed_item());
            };
            let split = count.get().checked_sub(1).and_then(|it| after.split_at_checked(it.into()));
            let (regions, after) = split.ok_or_else(malformed_item)?;
            items.push(Item { kind: kind.get(), format, regions });
            rest = after;
        }
        Ok(items)
    }
}

/// Calls `visit` with each transaction that both starts and commits in `range`, in commit order.
pub fn for_each_committed(
    log: &Log<'_>,
    mut range: Range<Position>,
    mut visit: impl FnMut(&Transaction) -> Result<()>,
) -> Result<()> {
    let mut pending: FxHashMap<u32, Transaction> = FxHashMap::default();
    let mut memory = 0;
    while !range.is_empty() {
        let record = log.record(range.start)?.ok_or_else(|| damaged("a record is not valid"))?;
        if !record.is_little_endian() {
            return Err(Error::Unsupported("a big-endian machine wrote it".into()));
        } else if memory > MAX_PENDING {
            return Err(Error::Unsupported(
                "its uncommitted transactions need more than 256 MiB".into(),
            ));
        }
        range.start = record.span.end;
        let mut rest = &record.data[..];
        for _ in 0..record.operation_count() {
            let cut_short = || damaged("an operation is longer than its record");
            let (operation, after) = Operation::ref_from_prefix(rest).map_err(|_| cut_short())?;
            let split = after.split_at_checked(operation.oh_len.get() as usize);
            let (bytes, after) = split.ok_or_else(cut_short)?;
            rest = after;
            let id = operation.oh_tid.get();
            if operation.oh_flags & START_TRANS != 0 {
                let started =
                    Transaction { lsn: record.lsn(), regions: Vec::new(), memory: OVERHEAD };
                memory += OVERHEAD;
                memory -= pending.insert(id, started).map_or(0, |abandoned| abandoned.memory);
            } else if operation.oh_flags & COMMIT_TRANS != 0 {
                if let Some(transaction) = pending.remove(&id) {
                    memory -= transaction.memory;
                    visit(&transaction)?;
                }
            } else if let Some(transaction) = pending.get_mut(&id).filter(|_| !bytes.is_empty()) {
                match transaction.regions.last_mut() {
                    Some(last) if operation.oh_flags & WAS_CONT_TRANS != 0 => last.extend(bytes),
                    _ => transaction.regions.push(bytes.to_vec()),
                }
                transaction.memory += OVERHEAD + bytes.len();
                memory += OVERHEAD + bytes.len();
            }
        }
    }
    Ok(())
}
