<?xml version="1.0" encoding="UTF-8"?>
<!-- The shared database knows *.img, *.img.xz and qcow2. These are the other names and marks of an image. -->
<mime-info xmlns="http://www.freedesktop.org/standards/shared-mime-info">
  <mime-type type="application/x-fat-image">
    <comment>FAT or exFAT disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.fat"/>
    <glob pattern="*.vfat"/>
    <glob pattern="*.fat12"/>
    <glob pattern="*.fat16"/>
    <glob pattern="*.fat32"/>
    <glob pattern="*.exfat"/>
    <magic priority="40">
      <match type="big16" offset="510" value="0x55aa">
        <match type="string" offset="54" value="FAT1"/>
        <match type="string" offset="82" value="FAT32"/>
        <match type="string" offset="3" value="EXFAT"/>
      </match>
    </magic>
  </mime-type>
  <mime-type type="application/x-ext-image">
    <comment>ext2, ext3 or ext4 disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.ext2"/>
    <glob pattern="*.ext3"/>
    <glob pattern="*.ext4"/>
    <magic priority="40">
      <match type="little16" offset="1080" value="0xef53">
        <match type="little32" offset="1100" value="1"/>
      </match>
    </magic>
  </mime-type>
  <mime-type type="application/x-vmdk-disk">
    <comment>VMDK disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.vmdk"/>
    <magic priority="50">
      <match type="string" offset="0" value="KDMV"/>
    </magic>
  </mime-type>
  <mime-type type="application/x-vhd-disk">
    <comment>VHD disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.vhd" weight="40"/>
    <magic priority="50">
      <match type="string" offset="0" value="conectix"/>
    </magic>
  </mime-type>
  <mime-type type="application/x-vhdx-disk">
    <comment>VHDX disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.vhdx"/>
    <magic priority="50">
      <match type="string" offset="0" value="vhdxfile"/>
    </magic>
  </mime-type>
  <mime-type type="application/x-vdi-disk">
    <comment>VDI disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.vdi"/>
    <magic priority="50">
      <match type="little32" offset="64" value="0xbeda107f"/>
    </magic>
  </mime-type>
  <mime-type type="application/x-android-sparse-image">
    <comment>Android sparse image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.simg"/>
    <magic priority="50">
      <match type="little32" offset="0" value="0xed26ff3a"/>
    </magic>
  </mime-type>
  <mime-type type="application/x-raw-disk-image-zstd-compressed">
    <comment>Raw disk image (zstd-compressed)</comment>
    <generic-icon name="drive-harddisk"/>
    <sub-class-of type="application/zstd"/>
    <glob pattern="*.img.zst"/>
    <glob pattern="*.raw.zst"/>
  </mime-type>
  <mime-type type="application/x-raw-disk-image-gzip-compressed">
    <comment>Raw disk image (gzip-compressed)</comment>
    <generic-icon name="drive-harddisk"/>
    <sub-class-of type="application/gzip"/>
    <glob pattern="*.img.gz"/>
    <glob pattern="*.raw.gz"/>
  </mime-type>
</mime-info>
