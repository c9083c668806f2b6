//! The three name hashes of indexed directories.

use std::borrow::Cow;

use super::casefold;
use super::inode::{Flags, Inode};
use super::superblock::{FLAG_UNSIGNED_HASH, Superblock};

/// The hash of a name. Its lowest bit is zero. In an index key, that bit is set if the previous
/// leaf ends with the same hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct NameHash(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Legacy,
    HalfMd4,
    Tea,
}

impl Algorithm {
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Legacy, Self::HalfMd4, Self::Tea].get(usize::from(code)).copied()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Hasher {
    pub algorithm: Algorithm,
    seed: [u32; 4],
    /// Whether the machine that made the volume had unsigned `char`s.
    unsigned: bool,
    folds_case: bool,
}

impl Hasher {
    /// The hasher for a new index of `dir`.
    pub fn of(sb: &Superblock, dir: &Inode) -> Self {
        const MD4_START: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
        let seed = sb.hash_seed.map(|word| word.get());
        Self {
            algorithm: Algorithm::from_code(sb.hash_version).unwrap_or(Algorithm::HalfMd4),
            seed: if seed == [0; 4] { MD4_START } else { seed },
            unsigned: sb.flags.get() & FLAG_UNSIGNED_HASH != 0,
            folds_case: dir.has(Flags::CASEFOLD),
        }
    }

    pub fn using(self, algorithm: Algorithm) -> Self {
        Self { algorithm, ..self }
    }

    /// The bytes that are hashed for a name: its folded form in a casefold directory.
    pub fn key<'a>(&self, name: &'a [u8]) -> Cow<'a, [u8]> {
        if self.folds_case { casefold::fold(name) } else { name.into() }
    }

    pub fn hash(&self, name: &[u8]) -> NameHash {
        self.hash_key(&self.key(name))
    }

    pub fn hash_key(&self, name: &[u8]) -> NameHash {
        let tails = |step| (0..name.len()).step_by(step).map(|at| &name[at..]);
        let hash = match self.algorithm {
            Algorithm::Legacy => self.legacy(name),
            Algorithm::HalfMd4 => {
                tails(32).fold(self.seed, |state, tail| half_md4(state, self.words(tail)))[1]
            }
            Algorithm::Tea => tails(16)
                .fold([self.seed[0], self.seed[1]], |state, tail| tea(state, self.words(tail)))[0],
        };
        // The highest value stands for the end of a listing.
        NameHash((hash & !1).min(0xffff_fffc))
    }

    fn widen(&self, byte: u8) -> u32 {
        if self.unsigned { byte.into() } else { byte as i8 as u32 }
    }

    fn legacy(&self, name: &[u8]) -> u32 {
        let step = |(newer, older): (u32, u32), byte: &u8| {
            let mixed = older.wrapping_add(newer ^ self.widen(*byte).wrapping_mul(7_152_373));
            (if mixed >> 31 == 1 { mixed - 0x7fff_ffff } else { mixed }, newer)
        };
        name.iter().fold((0x12a3_fe2d, 0x37ab_e8f9), step).0 << 1
    }

    /// Packs the start of `tail` into words, padded with its length.
    fn words<const N: usize>(&self, tail: &[u8]) -> [u32; N] {
        // A folded name can be longer than 255 bytes.
        let padding =
            [0, 8, 16, 24].into_iter().fold(0, |all, shift| all | (tail.len() as u32) << shift);
        let mut words = [padding; N];
        for (word, bytes) in words.iter_mut().zip(tail.chunks(4)) {
            *word = bytes
                .iter()
                .fold(padding, |word, byte| (word << 8).wrapping_add(self.widen(*byte)));
        }
        words
    }
}

/// MD4's three rounds over eight words instead of sixteen.
fn half_md4(start: [u32; 4], input: [u32; 8]) -> [u32; 4] {
    let mut state = start;
    let mut round =
        |mix: fn(u32, u32, u32) -> u32, constant: u32, order: [usize; 8], shifts: [u32; 4]| {
            for (step, word) in order.into_iter().enumerate() {
                let [a, b, c, d] = state;
                let sum =
                    a.wrapping_add(mix(b, c, d)).wrapping_add(input[word]).wrapping_add(constant);
                state = [d, sum.rotate_left(shifts[step % 4]), b, c];
            }
        };
    round(|x, y, z| x & y | !x & z, 0, [0, 1, 2, 3, 4, 5, 6, 7], [3, 7, 11, 19]);
    round(|x, y, z| x & y | x & z | y & z, 0x5a82_7999, [1, 3, 5, 7, 0, 2, 4, 6], [3, 5, 9, 13]);
    round(|x, y, z| x ^ y ^ z, 0x6ed9_eba1, [3, 7, 2, 6, 1, 5, 0, 4], [3, 9, 11, 15]);
    std::array::from_fn(|i| start[i].wrapping_add(state[i]))
}

/// Sixteen cycles of the Tiny Encryption Algorithm, with the name as the key.
fn tea(start: [u32; 2], key: [u32; 4]) -> [u32; 2] {
    let mix = |v: u32, sum: u32, k: &[u32]| {
        (v << 4).wrapping_add(k[0]) ^ v.wrapping_add(sum) ^ (v >> 5).wrapping_add(k[1])
    };
    let [mut left, mut right] = start;
    for sum in (1..=16u32).map(|cycle| cycle.wrapping_mul(0x9e37_79b9)) {
        left = left.wrapping_add(mix(right, sum, &key[..2]));
        right = right.wrapping_add(mix(left, sum, &key[2..]));
    }
    [start[0].wrapping_add(left), start[1].wrapping_add(right)]
}
