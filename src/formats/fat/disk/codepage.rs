//! The OEM code pages in which short names and labels are stored.

use encoding_rs::Encoding;
use oem_cp::code_table::DECODING_TABLE_CP_MAP;
use oem_cp::code_table_type::TableType;

use crate::error::{Error, Result};

const OTHERS: [(u16, &Encoding); 13] = [
    (932, encoding_rs::SHIFT_JIS),
    (936, encoding_rs::GBK),
    (949, encoding_rs::EUC_KR),
    (950, encoding_rs::BIG5),
    (1250, encoding_rs::WINDOWS_1250),
    (1251, encoding_rs::WINDOWS_1251),
    (1252, encoding_rs::WINDOWS_1252),
    (1253, encoding_rs::WINDOWS_1253),
    (1254, encoding_rs::WINDOWS_1254),
    (1255, encoding_rs::WINDOWS_1255),
    (1256, encoding_rs::WINDOWS_1256),
    (1257, encoding_rs::WINDOWS_1257),
    (1258, encoding_rs::WINDOWS_1258),
];

#[derive(Clone, Copy)]
pub enum Codepage {
    Dos(&'static TableType),
    Windows(&'static Encoding),
    /// Shift-JIS, with base names of up to 18 bytes.
    Human68k,
}

impl Codepage {
    pub fn new(number: u16) -> Result<Self> {
        let other = OTHERS.iter().find(|(known, _)| *known == number);
        let found = DECODING_TABLE_CP_MAP.get(&number).map(Self::Dos);
        found.or(other.map(|(_, encoding)| Self::Windows(encoding))).ok_or_else(|| {
            let mut known: Vec<u16> = DECODING_TABLE_CP_MAP.keys().copied().collect();
            known.sort_unstable();
            known.extend(OTHERS.map(|(number, _)| number));
            let known = known.iter().map(u16::to_string).collect::<Vec<_>>().join(", ");
            Error::Invalid(format!("code page {number} is unknown: use one of {known}"))
        })
    }

    /// Whether `bytes` pass `test` as text in this code page, or in one whose characters have two
    /// bytes. A volume does not record its code page, and a second byte may look like `\` or `|`.
    pub fn any_reading(self, bytes: &[u8], test: impl Fn(&str) -> bool) -> bool {
        let mut text = String::new();
        self.decode(bytes, &mut text);
        let mut double_byte = OTHERS.iter().filter(|(_, encoding)| !encoding.is_single_byte());
        test(&text)
            || double_byte.any(|(_, encoding)| {
                let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
                text.is_some_and(|text| test(&text))
            })
    }

    /// Bytes that mean nothing become U+FFFD.
    pub fn decode(self, bytes: &[u8], text: &mut String) {
        match self {
            _ if bytes.is_ascii() => text.extend(bytes.iter().copied().map(char::from)),
            Self::Dos(table) => text.push_str(&table.decode_string_lossy(bytes)),
            Self::Human68k => Self::Windows(encoding_rs::SHIFT_JIS).decode(bytes, text),
            Self::Windows(encoding) => {
                text.push_str(&encoding.decode_without_bom_handling(bytes).0)
            }
        }
    }

    /// The one or two bytes of a character that is not ASCII.
    pub fn encode(self, c: char) -> Option<Vec<u8>> {
        match self {
            Self::Dos(table) => (0x80..=0xff)
                .find(|byte| table.decode_char_checked(*byte) == Some(c))
                .map(|b| vec![b]),
            Self::Human68k => None,
            Self::Windows(encoding) => {
                let text = c.to_string();
                let (bytes, _, failed) = encoding.encode(&text);
                (!failed && !bytes[0].is_ascii()).then(|| bytes.into_owned())
            }
        }
    }
}
