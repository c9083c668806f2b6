//! Values as people type them, on the command line or in a layout.

/// A uid or a gid. Other names than `root` would be the host's, and the image may give them other ids.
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
