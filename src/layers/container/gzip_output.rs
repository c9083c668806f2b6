//! Writes gzip as a series of members, so that every core can compress one.

use std::io::{self, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::Output;
use super::stream::{Codec, Packed, Packer, Record};

static CODEC: Codec = Codec { pack, ending: |_| Vec::new(), memory: 1 << 20 };

pub static OUTPUT: Output = Output {
    name: "gz",
    aliases: &["gzip"],
    create: |file, size| Ok(Box::new(Packer::new(file, size, &CODEC))),
};

fn pack(data: &[u8]) -> io::Result<Packed> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(data)?;
    let member = encoder.finish()?;
    let record = Record { packed_len: member.len() as u64, len: data.len() as u64 };
    Ok((member, record))
}
