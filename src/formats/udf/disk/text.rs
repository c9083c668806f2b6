//! Names, labels and link targets, which are stored in OSTA Compressed Unicode (UDF 2.1.1).

use super::CRC;

const NAME_MAX: usize = 255;
const MAX_EXTENSION: usize = 5;

/// Decodes 8 or 16 bits a character. `None` if the first byte names neither.
fn decode(stored: &[u8]) -> Option<Vec<Option<char>>> {
    match stored.split_first()? {
        (8, bytes) => Some(bytes.iter().map(|byte| Some(char::from(*byte))).collect()),
        (16, bytes) => {
            let units = bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
            Some(char::decode_utf16(units).map(Result::ok).collect())
        }
        _ => None,
    }
}

/// A `dstring`, 1/7.2.12: a field whose last byte is the length of its text.
pub fn dstring(field: &[u8; 128]) -> String {
    let stored = &field[..usize::from(field[127]).min(127)];
    let characters = decode(stored).unwrap_or_default().into_iter();
    let characters = characters.map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER));
    characters.take_while(|it| *it != '\0').collect()
}

/// A file's name in UTF-8. A name that Linux cannot have is changed as UDF 4.2.2.1 describes: each
/// illegal character becomes `_`, and `#` and a CRC keep the name unique.
pub fn file_name(stored: &[u8]) -> Option<String> {
    let characters = decode(stored).filter(|characters| !characters.is_empty())?;
    let legal = characters.iter().map(|it| it.filter(|it| !matches!(it, '/' | '\0')));
    let name: String = legal.clone().map(|it| it.unwrap_or('_')).collect();
    if legal.flatten().count() == characters.len()
        && name.len() <= NAME_MAX
        && !matches!(&*name, "." | "..")
    {
        return Some(name);
    }
    let is_extension = |dot: &usize| (1..=MAX_EXTENSION).contains(&name[dot + 1..].chars().count());
    let (stem, extension) =
        name.split_at(name.rfind('.').filter(is_extension).unwrap_or(name.len()));
    let end = format!("#{:04X}{extension}", CRC.checksum(&stored[1..]));
    let cut = (0..=NAME_MAX - end.len()).rfind(|at| stem.is_char_boundary(*at))?;
    Some(format!("{}{end}", &stem[..cut]))
}

/// A symlink's target, from its Path Components, 4/14.16.1.
pub fn link_target(mut stored: &[u8]) -> Option<String> {
    let mut root = "";
    let mut steps: Vec<String> = Vec::new();
    while !stored.is_empty() {
        let ([component_type, length, _, _], rest) = stored.split_first_chunk()?;
        let (identifier, rest) = rest.split_at_checked((*length).into())?;
        match component_type {
            // A root with a name is a place that the disc's maker and user agreed on.
            1 if *length > 0 => {}
            1 | 2 => {
                root = "/";
                steps.clear();
            }
            3 => steps.push("..".into()),
            4 => steps.push(".".into()),
            5 => steps.push(file_name(identifier)?),
            _ => return None,
        }
        stored = rest;
    }
    Some(format!("{root}{}", steps.join("/"))).filter(|target| !target.is_empty())
}

/// The UUID that `blkid` derives from the volume set identifier, which should start with 16
/// hexadecimal digits (UDF 2.2.2.5).
pub fn serial(volume_set: &str) -> String {
    if volume_set.len() < 8 {
        return String::new();
    }
    let bytes: Vec<u8> = volume_set.bytes().chain([0; 8]).take(16).collect();
    let digits = bytes.iter().take_while(|byte| byte.is_ascii_hexdigit()).count() / 8 * 8;
    let kept = bytes[..digits].iter().map(|digit| char::from(digit.to_ascii_lowercase()).into());
    let encoded = bytes[digits..].iter().take((16 - digits) / 2).map(|byte| format!("{byte:02x}"));
    kept.chain(encoded).collect::<Vec<String>>().concat()
}
