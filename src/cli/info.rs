//! `platterfs info`.

use std::fmt::Write;
use std::process::ExitCode;

use serde_json::{Value, json};

use super::args::Target;
use super::{defrag, info_lists, info_map, info_tree, output, work};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::files::system::system_name;
use crate::files::tally::Tally;
use crate::fs::{BootImage, Description, Health, InfoList, Options, Usage};
use crate::image::{Access, Content, Image, ImageTree, Region, Selector};
use crate::layers::ContainerInfo;
use crate::layers::partition::Scheme;
use crate::tasks::layout_map::{Fragmentation, LayoutMap};
use crate::text::{human_size, printable, printable_path};

/// Describe the containers, partitions and volumes of an image
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the used, free, metadata and fragmented clusters
    #[arg(long)]
    map: bool,
    #[command(flatten)]
    pub(super) target: Target,
}

struct VolumeInfo {
    description: Description,
    /// The name of the operating system whose root this is.
    system: Option<String>,
    health: Health,
    usage: Usage,
    cluster_size: u64,
    boot_images: Vec<BootImage>,
    lists: Vec<InfoList>,
    /// `None` if damage is in the way.
    census: Option<Census>,
    damage: Option<Error>,
}

struct Census {
    files: u64,
    directories: u64,
    /// `None` if the format does not say where its files lie.
    fragmentation: Option<Fragmentation>,
    map: Option<info_map::Map>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    show(&args).or_else(|error| work::interrupted(error.about(args.target.name())))
}

fn show(args: &Args) -> Result<ExitCode> {
    let mut settings = args.target.which.settings();
    settings.keyring = settings.keyring.without_prompt();
    let mut image = Image::open(&args.target.image, Access::Peek, &settings)?;
    if settings.selector == Selector::Only {
        image.tree.unlock_with_given_key()?;
    }
    let selector = args.target.which.selector();
    let regions = image.lock_regions(|tree| volumes_to_describe(tree, &selector))?;
    image.named_notices().iter().for_each(output::notice);
    let tree = &image.tree;
    if matches!(tree.disk().content, Content::Unknown) && regions.is_empty() && !tree.is_blank() {
        output::notice(format_args!(
            "{}: no known file system: {}",
            image.name(),
            tree.scan_advice()
        ));
    }
    let (volumes, failures) = work::supervise(|job| {
        let mut volumes = Vec::new();
        for region in &regions {
            match gather(tree, region, args, job) {
                Ok(info) => volumes.push((region, info)),
                Err(error) if region.path.is_empty() && regions.len() == 1 => return Err(error),
                Err(error) => job.fail(error.about(tree.title(region)))?,
            }
        }
        Ok(volumes)
    })?;
    if args.json {
        let all: Vec<Value> = volumes.iter().map(|(region, info)| info.as_json(region)).collect();
        // The volume that the other commands would open is also given at the top.
        let usual = tree.clone().find(&Selector::Only).ok().map(|region| region.id);
        let index = volumes.iter().position(|(region, _)| Some(region.id) == usual);
        let index = index.or((all.len() == 1).then_some(0));
        let mut top = index.map_or(json!({}), |index| all[index].clone());
        top["system"] = json!(volumes.iter().find_map(|(_, info)| info.system.as_ref()));
        top["partition_table"] = table_as_json(tree);
        top["tree"] = info_tree::as_json(tree, tree.root());
        top["containers"] = tree.containers.iter().map(container_as_json).collect();
        top["volumes"] = all.into();
        output::line(format_args!("{top:#}"))?;
    } else {
        let volumes = volumes.iter().map(|(region, info)| info.as_text(region));
        let sections: Vec<String> = info_tree::as_text(tree)
            .into_iter()
            .chain(containers_as_text(&tree.containers))
            .chain(table_as_text(tree))
            .chain(volumes)
            .collect();
        output::bytes(sections.join("\n").as_bytes())?;
    }
    Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Every volume, or the one that is selected. An image with layers is worth describing even if it
/// has none.
fn volumes_to_describe(tree: &mut ImageTree, selector: &Selector) -> Result<Vec<Region>> {
    let has_layers = tree.descendants(tree.root()).len() > 1;
    let is_understood = !matches!(tree.disk().content, Content::Unknown | Content::Unreadable(_));
    let is_disk_layer = match tree.disk().content {
        Content::Closed(Some(layer)) | Content::Layer(layer, _) => !layer.class().is_file_format(),
        _ => false,
    };
    match selector {
        Selector::Only if is_disk_layer || has_layers && (is_understood || tree.starts_blank()) => {
            Ok(tree.volumes().into_iter().cloned().collect())
        }
        _ => Ok(vec![tree.volume(selector)?]),
    }
}

fn gather(tree: &ImageTree, region: &Region, args: &Args, job: &Job<'_>) -> Result<VolumeInfo> {
    let options = tree.settings.apply(&Options::default());
    let driver = Driver::new(tree.file_system(region, &options)?, &options)?;
    let (description, health) = driver.view(|fs| Ok((fs.describe()?, fs.health())))?;
    let cluster_size = driver.capabilities().cluster_size.into();
    let usage = driver.view(|fs| fs.usage()).unwrap_or_default();
    let (boot_images, unread) = match driver.view(|fs| fs.boot_images()) {
        Err(error) if error.is_damage() => (Vec::new(), Some(error)),
        images => (images?, None),
    };
    let (lists, unread) = match driver.view(|fs| fs.info_lists()) {
        Err(error) if error.is_damage() => (Vec::new(), Some(error)),
        lists => (lists?, unread),
    };
    driver.view(|fs| Ok(fs.notices()))?.iter().for_each(|notice| job.notice(notice));
    let has_layout = driver.view(|fs| Ok(fs.relocatable().is_some()))?;
    let (census, damage) = match LayoutMap::read(&driver, job) {
        Err(_) if !has_layout => {
            let Tally { files, directories, fault } = Tally::read(&driver, job)?;
            (Some(Census { files, directories, fragmentation: None, map: None }), fault)
        }
        Ok(layout) => {
            let map = args.map.then(|| info_map::Map::of(&layout, cluster_size));
            let LayoutMap { files, directories, .. } = layout;
            (
                Some(Census {
                    files,
                    directories,
                    fragmentation: Some(layout.fragmentation()),
                    map,
                }),
                layout.fault,
            )
        }
        Err(error) if error.is_damage() => (None, Some(error)),
        Err(error) => return Err(error),
    };
    // A damaged os-release file must not keep the volume from being described.
    let system = system_name(tree, region).unwrap_or_else(|error| {
        job.notice(&error.to_string());
        None
    });
    Ok(VolumeInfo {
        system,
        description,
        health,
        usage,
        cluster_size,
        boot_images,
        lists,
        census,
        damage: damage.or(unread),
    })
}

impl VolumeInfo {
    fn state(&self) -> &'static str {
        match () {
            () if self.damage.as_ref().is_some_and(Error::is_damage) => "damaged",
            () if self.health.unclean || self.health.needs_recovery => "unclean",
            () => "clean",
        }
    }

    /// Used, free and available bytes.
    fn space(&self) -> [u64; 3] {
        let Usage { clusters, free, available, .. } = self.usage;
        [clusters.saturating_sub(free), free, available]
            .map(|n| n.saturating_mul(self.cluster_size))
    }

    fn as_json(&self, region: &Region) -> Value {
        let Self { description: volume, census, .. } = self;
        let ([used, free, available], census) = (self.space(), census.as_ref());
        let geometry = volume.geometry.iter().map(|(key, value)| (key.to_string(), json!(value)));
        let fragmentation = census.and_then(|census| census.fragmentation);
        let boot_images = self.boot_images.iter().map(|image| {
            json!({
                "platform": image.platform,
                "emulation": image.emulation,
                "bootable": image.is_bootable,
                "offset": region.offset.unwrap_or(0) + image.start,
                "load_size": image.load_size,
            })
        });
        let mut value = json!({
            "type": volume.format.to_string(),
            "label": String::from_utf8_lossy(&volume.label),
            "serial": volume.serial,
            "system": self.system,
            "partition": region.number(),
            "path": region.path,
            "offset": region.offset,
            "size": volume.size,
            "cluster_size": self.cluster_size,
            "geometry": Value::Object(geometry.collect()),
            "features": volume.features,
            "boot_images": boot_images.collect::<Vec<_>>(),
            "state": self.state(),
            "read_only": self.health.read_only,
            "used_bytes": used,
            "free_bytes": free,
            "available_bytes": available,
            "files": census.map(|census| census.files),
            "directories": census.map(|census| census.directories),
            "fragmented_files": fragmentation.map(|found| found.files),
            "fragmented_directories": fragmentation.map(|found| found.directories),
            "free_runs": fragmentation.map(|found| found.free_runs),
        });
        for list in &self.lists {
            value[list.key] = info_lists::as_json(list);
        }
        if let Some(map) = census.and_then(|census| census.map.as_ref()) {
            value["map"] = map.rows().into();
        }
        value
    }

    fn as_text(&self, region: &Region) -> String {
        let volume = &self.description;
        let mut text = String::new();
        let mut row = |key: &str, value: String| {
            if !value.is_empty() {
                let _ = writeln!(text, "{:<21}{value}", format!("{}:", key.replace('_', " ")));
            }
        };
        let heading = if region.number().is_some() { "partition" } else { "volume" };
        row(heading, printable(region.path.as_bytes()));
        row("type", volume.format.to_string());
        row("label", printable(&volume.label));
        row("serial", volume.serial.clone());
        row("system", printable(self.system.as_deref().unwrap_or_default().as_bytes()));
        row("size", human_size(volume.size));
        row("cluster size", human_size(self.cluster_size));
        for (key, value) in &volume.geometry {
            row(key, value.to_string());
        }
        row("features", volume.features.join(" "));
        for BootImage { platform, emulation, is_bootable, start, load_size } in &self.boot_images {
            let (offset, state) =
                (region.offset.unwrap_or(0) + start, if *is_bootable { "" } else { ", disabled" });
            let how = format!("emulation {emulation}, loads {}{state}", human_size(*load_size));
            row("boot image", format!("{} at offset {offset}, {how}", platform.to_uppercase()));
        }
        for list in &self.lists {
            info_lists::as_lines(list).for_each(|line| row(list.heading, line));
        }
        let [used, free, available] = self.space().map(human_size);
        row("space", format!("{used} used, {free} free, {available} available"));
        row("state", self.state().into());
        row("unreadable", self.damage.as_ref().map(Error::to_string).unwrap_or_default());
        row("read-only", self.health.read_only.clone().unwrap_or_default());
        if let Some(Census { files, directories, fragmentation, map }) = &self.census {
            let directories = output::count(*directories, "directory", "directories");
            row("contents", format!("{} in {directories}", output::count(*files, "file", "files")));
            let summary = fragmentation.map(|found| defrag::summary(&found, self.cluster_size));
            row("fragmentation", summary.unwrap_or_default());
            text.extend(map.as_ref().map(|map| format!("\n{map}")));
        }
        text
    }
}

fn container_as_json(ContainerInfo { name, size, details, file }: &ContainerInfo) -> Value {
    let file = file.as_ref().map(|path| path.to_string_lossy());
    json!({ "type": name, "size": size, "details": details, "backing_file": file })
}

fn containers_as_text(links: &[ContainerInfo]) -> Option<String> {
    let line = |ContainerInfo { name, size, details, file }: &ContainerInfo| {
        let details =
            if details.is_empty() { String::new() } else { format!(" ({})", details.join(", ")) };
        let (key, path) = match file {
            Some(path) => ("backing file:", format!("{}: ", printable_path(path))),
            None => ("container:", String::new()),
        };
        format!("{key:<21}{path}{name}{details}, holding {}\n", human_size(*size))
    };
    (!links.is_empty()).then(|| links.iter().map(line).collect())
}

fn table_as_json(tree: &ImageTree) -> Value {
    let Some(table) = tree.table() else { return Value::Null };
    let partitions = table.partitions.iter().zip(tree.partitions()).map(|(partition, region)| {
        let content = tree.content_type(region);
        json!({
            "number": partition.number,
            "offset": partition.start,
            "size": partition.size,
            "type": partition.kind,
            "name": partition.name,
            "content": content,
        })
    });
    json!({
        "type": if table.scheme == Scheme::Gpt { "gpt" } else { "mbr" },
        "sector_size": table.sector_size,
        "partitions": partitions.collect::<Vec<_>>(),
    })
}

fn table_as_text(tree: &ImageTree) -> Option<String> {
    let table = tree.table()?;
    let (scheme, width) = if table.scheme == Scheme::Gpt { ("GPT", 36) } else { ("MBR", 4) };
    let copy = if table.from_backup { " (from the backup: the primary is damaged)" } else { "" };
    let mut text = format!("{scheme} partition table{copy}, {}-byte sectors\n", table.sector_size);
    let _ =
        writeln!(text, "{:>3} {:>14} {:>10}  {:width$}  content", "#", "offset", "size", "type");
    for (partition, region) in table.partitions.iter().zip(tree.partitions()) {
        let (number, size, kind) = (partition.number, human_size(partition.size), &partition.kind);
        let _ = write!(text, "{number:>3} {:>14} {size:>10}  {kind:width$}  ", partition.start);
        if !partition.name.is_empty() {
            let _ = write!(text, "[{}] ", printable(partition.name.as_bytes()));
        }
        let _ = writeln!(text, "{}", tree.summary(region));
    }
    Some(text)
}
