//! The geometries of common machines, under the names that cpmtools gives them.

use crate::formats::cpm::disk::geometry::Dialect::{self, Classic, Plus};
use crate::formats::cpm::disk::geometry::{Parameters, Skew};

/// The name; then bytes a sector, tracks, sectors a track, bytes a block, directory entries, boot
/// tracks and directory blocks; then the skew, as a step or as a table.
type Row = (&'static str, [u64; 7], &'static [u64], Dialect);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    ("ibm-3740",    [128,    77,    26,  1024,   64, 2, 0], &[6], Classic),
    ("kpii",        [512,    40,    10,  1024,   64, 1, 4], &[], Classic),
    ("kpiv",        [512,    80,    10,  2048,   64, 1, 2], &[], Classic),
    ("osborne1",    [1024,   40,     5,  1024,   64, 3, 0], &[], Classic),
    ("osborne4",    [1024,   80,     5,  2048,  128, 2, 0], &[2], Classic),
    ("osb1sssd",    [256,    40,    10,  2048,   64, 3, 0], &[2], Classic),
    ("apple-do",    [256,    35,    16,  1024,   64, 3, 0], &[0, 6, 12, 3, 9, 15, 14, 5, 11, 2, 8, 7, 13, 4, 10, 1], Classic),
    ("apple-po",    [256,    35,    16,  1024,   64, 3, 0], &[0, 9, 3, 12, 6, 15, 1, 10, 4, 13, 7, 8, 2, 11, 5, 14], Classic),
    ("pcw",         [512,    40,     9,  1024,   64, 1, 0], &[], Plus),
    ("cf2dd",       [512,   160,     9,  2048,  256, 1, 0], &[], Plus),
    ("cpcsys",      [512,    40,     9,  1024,   64, 2, 0], &[], Plus),
    ("cpcdata",     [512,    40,     9,  1024,   64, 0, 0], &[], Plus),
    ("epsqx10",     [512,    40,    20,  2048,  128, 2, 0], &[], Classic),
    ("ibmpc-514ss", [512,    40,     8,  1024,   64, 1, 0], &[], Classic),
    ("ibmpc-514ds", [512,    80,     8,  2048,   64, 2, 0], &[], Classic),
    ("ampro400d",   [512,    80,    10,  2048,  128, 2, 0], &[], Classic),
    ("ampro800",    [1024,  160,     5,  2048,  256, 2, 0], &[], Classic),
    ("nsfd",        [512,    70,    10,  2048,   64, 2, 0], &[5], Classic),
    ("mds-sd",      [128,    77,    26,  1024,   64, 2, 0], &[], Classic),
    ("mds-dd",      [128,    77,    52,  2048,  128, 2, 0], &[], Classic),
    ("p112",        [512,   160,    18,  2048,  256, 2, 0], &[], Plus),
    ("4mb-hd",      [128,  1024,    32,  2048,  256, 0, 0], &[], Classic),
    ("sdcard",      [512,   256,    64,  8192,  256, 1, 0], &[], Classic),
    ("simh",        [128,   254,    32,  2048,  256, 6, 0], &[17], Classic),
    ("z80pack-hd",  [128,   255,   128,  2048, 1024, 0, 0], &[], Classic),
];

pub fn names() -> Vec<&'static str> {
    ROWS.iter().map(|(name, ..)| *name).collect()
}

pub fn named(wanted: &str) -> Option<Parameters> {
    let &(_, numbers, skew, dialect) =
        ROWS.iter().find(|row| row.0.eq_ignore_ascii_case(wanted))?;
    let [
        sector_size,
        tracks,
        sectors_per_track,
        block_size,
        entries,
        boot_tracks,
        directory_blocks,
    ] = numbers;
    Some(Parameters {
        sector_size,
        tracks,
        sectors_per_track,
        block_size,
        entries,
        boot_sectors: boot_tracks * sectors_per_track,
        directory_blocks,
        dialect,
        skew: match *skew {
            [] => Skew::None,
            [step] => Skew::Step(step),
            _ => Skew::Table(skew.to_vec()),
        },
        ..Parameters::default()
    })
}
