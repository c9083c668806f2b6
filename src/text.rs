//! Turning untrusted bytes and large numbers into text for people.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A name from an image, safe to print: control characters, direction overrides and bytes that
/// are not UTF-8 become escapes.
pub fn printable(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control()
                || matches!(c, '\\' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
            {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

pub fn printable_path(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// Bytes as lower-case hexadecimal digits, as a digest is written.
pub fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// A byte count in binary units, such as `1.5 GiB`.
pub fn human_size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let unit = 1u64 << (10 * power);
    let decimals = usize::from(!bytes.is_multiple_of(unit));
    format!("{:.decimals$} {}", bytes as f64 / unit as f64, UNITS[power as usize])
}

/// Says that an image of `has` bytes is shorter than `what`. The numbers are exact, for `truncate`.
pub fn shortfall(has: u64, needs: u64, what: &str) -> String {
    let missing = human_size(needs.saturating_sub(has));
    format!("it holds {has} bytes of {what} of {needs} ({missing} missing)")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_drive_a_terminal() {
        assert_eq!(printable(b"a\x1b[2J\n\xff"), "a\\u{1b}[2J\\n\\xff");
        assert_eq!(printable("chương\u{202e}".as_bytes()), "chương\\u{202e}");
    }

    #[test]
    fn sizes_use_binary_units() {
        assert_eq!([0, 1024, 1536 << 20].map(human_size), ["0 B", "1 KiB", "1.5 GiB"]);
    }
}
