use super::*;

const TEXT: &str = "# Ghi chú\ndiskdef mine\n  seclen 128\n  tracks 77\n  sectrk 26\n  \
    blocksize 1024\n  maxdir 64\n  skew 6\n  boottrk 2\n  os 2.2\nend\n";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Parameters> {
    List { path: "defs".into(), definitions: parse::split(&parse::decode(bytes.as_ref())) }.only()
}

#[test]
fn the_built_in_geometries_are_those_of_cpmtools() {
    let theirs = List::read(SYSTEM_LISTS[0]).unwrap();
    for name in built_in::names() {
        assert_eq!(built_in::named(name), theirs.named(name).unwrap(), "{name}");
    }
}

#[test]
fn a_definition_is_read_however_it_was_typed_and_saved() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let texts = [
        format!("\u{feff}{}\x1a", TEXT.replace('\n', "\r\n")),
        TEXT.replace('\n', " ; note\r"),
        TEXT.replace(' ', "\u{a0}\t").to_uppercase(),
        TEXT.replace("seclen 128", "seclen = 0x80").replace("boottrk 2", "bootsec 52"),
        TEXT.replace("end\n", ""),
    ];
    let wide = [utf16(TEXT), utf16(&format!("\u{feff}{TEXT}"))];
    for bytes in texts.map(String::into_bytes).into_iter().chain(wide) {
        assert_eq!(parse(bytes).ok(), built_in::named("ibm-3740"));
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (right, wrong, advice) in [
        ("seclen 128", "seclen 1,024", "line 3, `seclen 1,024`: expected a whole number"),
        ("sectrk 26", "sectrk 026", "leading zero"),
        ("maxdir", "maxdirs", "line 7, `maxdirs 64`: expected one of"),
        ("tracks 77", "", "lacks `tracks`"),
        ("os 2.2", "skew 2", "another value"),
        ("os 2.2", "skewtab 0,1", "not both"),
        ("os 2.2", "sides outback", "alternate"),
        ("diskdef mine", "", "holds no definition"),
        ("end", "diskdef other", "choose one of mine, other"),
    ] {
        let error = parse(TEXT.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
    for (right, wrong, rule) in [
        ("skew 6", "skewtab 1,2,3", "each sector"),
        ("tracks 77", "tracks 770", "2048 or more"),
        ("boottrk 2", "boottrk 4000000000", "fill the disk"),
        ("sectrk 26", "sectrk 0", "from 1"),
    ] {
        let error = Geometry::new(parse(TEXT.replace(right, wrong)).unwrap()).err().unwrap();
        assert!(error.contains(rule), "{error}");
    }
}
