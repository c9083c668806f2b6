<?xml version="1.0" encoding="UTF-8"?>
<!-- The shared database knows *.img. These are the other names and marks of an image. -->
<mime-info xmlns="http://www.freedesktop.org/standards/shared-mime-info">
  <mime-type type="application/x-fat-image">
    <comment>FAT disk image</comment>
    <generic-icon name="drive-harddisk"/>
    <glob pattern="*.fat"/>
    <glob pattern="*.vfat"/>
    <glob pattern="*.fat12"/>
    <glob pattern="*.fat16"/>
    <glob pattern="*.fat32"/>
    <magic priority="40">
      <match type="big16" offset="510" value="0x55aa">
        <match type="string" offset="54" value="FAT1"/>
        <match type="string" offset="82" value="FAT32"/>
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
</mime-info>
