//! The image tree as `info` shows it: drawn as `lsblk` does, and as JSON.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::image::{Content, ImageTree, Region};
use crate::text::{human_size, printable};

pub fn as_json(tree: &ImageTree, region: &Region) -> Value {
    let (kind, error) = match &region.content {
        Content::Layer(..) => ("layer", None),
        Content::Closed(_) => ("closed", None),
        Content::Volume(..) => ("volume", None),
        Content::Foreign(_) => ("foreign", None),
        Content::Unreadable(error) => ("unreadable", Some(error.to_string())),
        Content::Unknown => ("unknown", None),
    };
    let (label, uuid) = tree.label_and_uuid(region);
    let partition = region.partition.as_ref();
    let children = tree.children(region).into_iter().map(|child| as_json(tree, child));
    json!({
        "name": if region.parent.is_some() { &region.name } else { tree.name() },
        "path": region.path,
        "offset": region.offset,
        "size": region.size,
        "kind": kind,
        "content": tree.content_type(region),
        "contested_by": region.rivals.iter().map(|it| it.signature.name).collect::<Vec<_>>(),
        "label": String::from_utf8_lossy(&label),
        "uuid": uuid,
        "partition_label": partition.map(|it| &it.name),
        "partition_uuid": partition.map(|it| &it.uuid),
        "error": error,
        "children": children.collect::<Vec<_>>(),
    })
}

/// `None` if the image is a bare volume, which makes no tree.
pub fn as_text(tree: &ImageTree) -> Option<String> {
    let mut rows = Vec::new();
    add_rows(tree, tree.root(), "", "", &mut rows);
    if rows.len() == 1 && tree.root().is_volume() && tree.root().rivals.is_empty() {
        return None;
    }
    rows.insert(0, ["NAME", "SIZE", "CONTENT"].map(String::from));
    let width = rows.iter().map(|[name, ..]| name.chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    for [name, size, content] in rows {
        let _ = writeln!(text, "{name:width$} {size:>10}  {content}");
    }
    Some(text)
}

/// `branch` goes before the region's own name, and `indent` before the branches of its children.
fn add_rows(
    tree: &ImageTree,
    region: &Region,
    branch: &str,
    indent: &str,
    rows: &mut Vec<[String; 3]>,
) {
    let name = match region.parent {
        None => tree.name().to_owned(),
        Some(_) if region.name.is_empty() => "(content)".into(),
        Some(_) => printable(region.name.as_bytes()),
    };
    rows.push([format!("{branch}{name}"), human_size(region.size), tree.summary(region)]);
    let children = tree.children(region);
    for (index, child) in children.iter().enumerate() {
        let (twig, stem) =
            if index + 1 == children.len() { ("└─", "  ") } else { ("├─", "│ ") };
        add_rows(tree, child, &format!("{indent}{twig}"), &format!("{indent}{stem}"), rows);
    }
}
