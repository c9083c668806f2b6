//! Values as people type them, on the command line or in a layout.

use uuid::Uuid;

/// A uid or a gid: a number, or `root`. Any other name depends on the image.
pub fn id(text: &str) -> Option<u32> {
    match text.trim() {
        "root" => Some(0),
        number => number.parse().ok().filter(|id| *id != u32::MAX),
    }
}

/// `UID:GID`.
pub fn owner(text: &str) -> Result<(u32, u32), String> {
    let ids = text.split_once(':').and_then(|(uid, gid)| id(uid).zip(id(gid)));
    ids.ok_or_else(|| {
        format!("`{}` is not an owner: write UID:GID in numbers, such as 0:0", text.escape_debug())
    })
}

pub fn octal_mode(text: &str) -> Result<u16, String> {
    let is_number = text.bytes().all(|digit| digit.is_ascii_digit());
    let mode = u16::from_str_radix(text, 8).ok().filter(|mode| is_number && *mode <= 0o7777);
    mode.ok_or_else(|| "write it in octal, such as 644 or 4755".into())
}

/// With or without hyphens and braces, in any case.
pub fn uuid(text: &str) -> Result<Uuid, String> {
    Uuid::try_parse(text.trim()).map_err(|_| {
        format!(
            "`{}` is not a UUID: write it like 01234567-89ab-cdef-0123-456789abcdef",
            text.escape_debug()
        )
    })
}

pub fn count(text: &str) -> Result<u64, String> {
    let count = text.trim().parse::<u32>().ok().filter(|count| *count > 0);
    count.map(u64::from).ok_or_else(|| "write a whole number from 1 to 4294967295".into())
}

pub fn sector_size(text: &str) -> Result<u64, String> {
    let size = size(text).ok().filter(|size| [512, 1024, 2048, 4096].contains(size));
    size.ok_or_else(|| "expected 512, 1024, 2048 or 4096".into())
}

/// A size as people type it: `4096`, `64M`, `64MiB`, `64mb`, `1.5G`. Units are powers of 1024,
/// and a fraction is rounded down to whole bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let malformed =
        || format!("`{}` is not a size: write it like 4096, 64M or 1.5G", text.escape_debug());
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len());
    let (number, unit) = lower.split_at(digits);
    let power = match unit.trim_start().as_bytes() {
        b"" | b"b" => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            1 + b"kmgtpe".iter().position(|known| known == prefix).ok_or_else(malformed)?
        }
        _ => return Err(malformed()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(malformed)?;
    if power == 0 && !scaled.is_multiple_of(divisor) {
        return Err(malformed());
    }
    scaled
        .checked_mul(1 << (10 * power))
        .and_then(|bytes| i64::try_from(bytes / divisor).ok())
        .map(|bytes| bytes as u64)
        .ok_or_else(|| format!("{text} is too large: no file can reach 8 EiB"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_taken_as_people_type_them() {
        for text in ["64M", "64m", "64MiB", "64mb", "64 MB", "65536k", "67108864", "0.0625G"] {
            assert_eq!(size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(size("1.5G"), Ok(3 << 29));
        for text in ["", "M", "-1", "1.5", "1..5M", "64X", "64MM", "1e3", "8E", "６４M", "."] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
