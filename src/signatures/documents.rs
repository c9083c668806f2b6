//! Files that are no disk at all, and that a slip of the hand could name in place of one.

use super::Kind::Document;
use super::row::{Magic, Row, confirm};

const fn file(name: &'static str, what: &'static str, magics: &'static [Magic]) -> Row {
    Row::new(Document, name, what, "name a disk image instead").magic(magics)
}

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    file("sqlite", "an SQLite database", &[(0, b"SQLite format 3\0")]),
    file("sqlite-wal", "an SQLite log", &[(0, b"\x37\x7f\x06\x82"), (0, b"\x37\x7f\x06\x83")]),
    file("access", "an Access database", &[(4, b"Standard Jet DB"), (4, b"Standard ACE DB")]),
    file("duckdb", "a DuckDB database", &[(8, b"DUCK")]).check(|header| {
        // A FAT boot sector has the end of its maker's name here.
        confirm(header.le64(12) < 1 << 16)
    }),
    file("berkeley-db", "a Berkeley database", &[(12, b"\x62\x31\x05\0"), (12, b"\x61\x15\x06\0")]),
    file("lmdb", "an LMDB database", &[(16, b"\xde\xc0\xef\xbe")]),
    file("bolt", "a Bolt database", &[(16, b"\xed\xda\x0c\xed")]),
    file("gdbm", "a GDBM database", &[(0, b"\xcf\x9a\x57\x13")]),
    file("keepass", "a KeePass database", &[(0, b"\x03\xd9\xa2\x9a")]),
    file("pgdump", "a PostgreSQL dump", &[(0, b"PGDMP")]),
    file("hdf5", "an HDF5 file", &[(0, b"\x89HDF\r\n")]),
    file("parquet", "a Parquet file", &[(0, b"PAR1")]),
    file("ole", "an office document", &[(0, b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")]),
    file("pdf", "a document (pdf)", &[(0, b"%PDF-")]),
    file("png", "a picture (png)", &[(0, b"\x89PNG\r\n\x1a\n")]),
    file("jpeg", "a picture (jpg)", &[(0, b"\xff\xd8\xff\xe0"), (0, b"\xff\xd8\xff\xe1"), (0, b"\xff\xd8\xff\xdb")]),
    file("gif", "a picture (gif)", &[(0, b"GIF87a"), (0, b"GIF89a")]),
    file("elf", "a program (elf)", &[(0, b"\x7fELF")]),
];
