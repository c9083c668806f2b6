use super::*;

fn parse(list: &str) -> Result<MountOptions> {
    MountOptions::parse(&[list.into()], VolumeArgs::default(), false)
}

#[test]
fn the_later_option_wins() {
    let options = parse("ro,dev,umask=077,noatime,rw,fmask=133,relatime,cache=1.5M").unwrap();
    assert_eq!(options.flags, MountFlags::NOSUID);
    assert_eq!(
        (options.volume.fallbacks.file_mask, options.volume.fallbacks.dir_mask),
        (0o133, 0o077)
    );
    assert_eq!((options.volume.atime, options.volume.cache_bytes), (Atime::Relative, 3 << 19));
}

#[test]
fn every_listed_word_is_taken() {
    for word in table::spellings() {
        let (found, action) = table::find(word).unwrap();
        assert_eq!(found, word, "an earlier row hides it");
        assert_eq!(table::spellings().filter(|other| *other == word).count(), 1, "{word}");
        let needs_value = matches!(action, Action::Format(spec) if spec.value_name.is_some());
        if !needs_value
            && !matches!(action, Action::Value(_) | Action::Fallback(_) | Action::Refuse(_))
        {
            parse(word).unwrap();
        }
    }
}

#[test]
fn lines_from_real_fstabs_and_mount_tables_are_taken() {
    for (list, notices) in [
        ("ro,loop,noload", 0),
        ("loop=/dev/loop3,offset=4194304,sizelimit=268435456,ro,norecovery", 0),
        ("defaults,noatime,discard,errors=remount-ro,x-systemd.growfs", 0),
        ("rw,seclabel,relatime,user_xattr,barrier=1,data=ordered,stripe=32", 0),
        ("defaults,commit=600,nobarrier,data=writeback", 1),
        ("fmask=0022,codepage=437,iocharset=ascii,shortname=mixed,utf8,flush,uhelper=udisks2", 1),
        ("uid=0,iocharset=utf8,allow_utime=0022,sys_tz,errors=remount-ro", 0),
        (r#"context="system_u:object_r:tmp_t:s0:c127,c456",ro"#, 1),
    ] {
        assert_eq!(parse(list).unwrap().notices.len(), notices, "{list}");
    }
    assert!(parse("norecovery").unwrap().volume.skip_journal);
}

#[test]
fn mistakes_name_the_way_out() {
    for (list, advice) in [
        ("alow_other", "did you mean `allow_other`"),
        ("allow-other", "did you mean `allow_other`"),
        ("cahce=1M", "did you mean `cache=`"),
        ("RO", "did you mean `ro`"),
        ("partition", "needs a value"),
        ("ro=1", "takes no value"),
        ("zebra_crossing", "--help"),
        ("umask=9", "octal"),
        ("alloc=best", "`freelist`"),
        ("errors=ignore", "`remount-ro`"),
        ("time_offset=-2147483648", "minutes"),
        ("fakeroot,allow_other", "drop one"),
        ("partition=1,offset=1M", "not both"),
        ("journal_path=/dev/sdb", "noload"),
    ] {
        let error = parse(list).unwrap_err().to_string();
        assert!(error.contains(advice), "{list}: {error}");
    }
}

#[test]
fn a_spelling_is_suggested_only_where_it_is_near() {
    for word in ["rx", "foo", "nosnapshot", "nofakeroot", "force", "subtree=a", "squeeze", "noro"] {
        let error = parse(word).unwrap_err().to_string();
        assert!(!error.contains("did you mean"), "{error}");
    }
}
