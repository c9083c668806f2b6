//! The further lists that a format gives `info`, as text and as JSON.

use serde_json::Value;

use crate::fs::{InfoList, InfoValue};
use crate::text::printable;

pub fn as_json(list: &InfoList) -> Value {
    let field = |(key, value): &(&str, InfoValue)| {
        let value = match value {
            InfoValue::Number(number) => Value::from(*number),
            InfoValue::Text(text) => Value::from(String::from_utf8_lossy(text)),
            InfoValue::Flag(is_set) => Value::from(*is_set),
        };
        (key.to_string(), value)
    };
    list.items.iter().map(|item| Value::Object(item.iter().map(field).collect())).collect()
}

/// One line for each item, such as `id 256, path home, default`.
pub fn as_lines(list: &InfoList) -> impl Iterator<Item = String> {
    let field = |(key, value): &(&str, InfoValue)| {
        let name = key.replace('_', " ");
        match value {
            InfoValue::Number(number) => Some(format!("{name} {number}")),
            InfoValue::Text(text) => Some(format!("{name} {}", printable(text))),
            InfoValue::Flag(is_set) => is_set.then_some(name),
        }
    };
    list.items.iter().map(move |item| item.iter().filter_map(field).collect::<Vec<_>>().join(", "))
}
