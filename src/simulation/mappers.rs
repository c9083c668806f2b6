//! The fuzz target of the volume managers and LUKS. The first byte of the input picks a parser, and
//! the rest follows the fixed bytes that lead to it. Checksums are not verified under fuzzing.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::image::{Access, ImageTree, Settings};
use crate::layers::luks::{KeySource, Keyring, Secret};

const DISK_SIZE: u64 = 4 << 20;
const LONGEST_INPUT: usize = 12 << 10;

/// Bytes, and where on the disk they go.
type Patch = (u64, Vec<u8>);

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

/// A physical volume whose UUID is 32 zeros, with `text` as its metadata.
fn lvm(text: &[u8]) -> Vec<Patch> {
    let areas = words(&[1 << 20, 0, 0, 0, 0, 0, 0, 0, 4096, 0, 60 << 10, 0]);
    let area = words(&[1, 4096, 0, 60 << 10, 0, 512, 0, text.len() as u32]);
    vec![
        (512, [&b"LABELONE"[..], &words(&[1, 0, 0, 32]), b"LVM2 001", &[b'0'; 32]].concat()),
        (512 + 72, areas),
        (4096 + 4, [&b" LVM2 x[5A%r0N*>"[..], &area].concat()),
        (4096 + 512, text.to_vec()),
    ]
}

fn patches(parser: u8, input: &[u8]) -> Vec<Patch> {
    let after = |at: u64, fixed: &[u8]| (at, [fixed, input].concat());
    match parser % 7 {
        0 => lvm(input),
        1 => vec![after(0, b"LUKS\xba\xbe\0\x01")],
        2 => vec![
            (0, b"LUKS\xba\xbe\0\x02\0\0\0\0\0\0\x40\0".to_vec()),
            (72, b"sha256".to_vec()),
            after(4096, b""),
        ],
        3 => vec![after(0, &words(&[0xa92b_4efc, 1]))],
        4 => vec![after(DISK_SIZE - (64 << 10), &words(&[0xa92b_4efc, 0, 90]))],
        5 => vec![
            (4096, words(&[0x616c_4467, 52, 0, 0, 0, 0, 0, 0, 0, 0, 4096, 2])),
            after(12288, &words(&[0x414c_5030, 10, 128])),
        ],
        _ => vec![after(0, b"")],
    }
}

pub fn survey(input: &[u8]) {
    let [parser, rest @ ..] = input else { return };
    let disk = Memory::new(DISK_SIZE);
    for (at, bytes) in patches(*parser, &rest[..rest.len().min(LONGEST_INPUT)]) {
        disk.write_at(at, &bytes).unwrap();
    }
    let passphrase = KeySource::Passphrase(Arc::new(Secret::new(b"key".to_vec())));
    let settings = Settings { keyring: Keyring::new(passphrase), ..Settings::default() };
    let Ok(mut tree) = ImageTree::of_device(Arc::new(disk), &settings, Access::Peek) else {
        return;
    };
    let _ = tree.unlock_with_given_key();
    for region in tree.descendants(tree.root()) {
        let device = &region.device;
        for at in [0, device.size() / 2, device.size().saturating_sub(1000)] {
            let _ = device.read_at(at, &mut [0; 1000]);
            let _ = device.next_data(at);
        }
    }
}
