<!--
  A machine with a CloudFS disk of each kind: virsh define libvirt-vm.xml
  A test checks this file with virt-xml-validate, less the reconnect element if its libvirt is too old. None boots it.
-->
<domain type='kvm'>
  <name>vm1</name>
  <memory unit='GiB'>2</memory>
  <vcpu>2</vcpu>
  <os>
    <type arch='x86_64' machine='q35'>hvm</type>
  </os>
  <features>
    <acpi/>
  </features>
  <cpu mode='host-model'/>
  <devices>
    <!-- Over NBD. While the node restarts, requests wait for up to the delay, in seconds. Needs libvirt 9.2. -->
    <disk type='network' device='disk'>
      <driver name='qemu' type='raw' cache='none' discard='unmap' error_policy='stop' rerror_policy='stop'/>
      <source protocol='nbd' name='vm1'>
        <host name='127.0.0.1' port='10809'/>
        <reconnect delay='120'/>
      </source>
      <target dev='vda' bus='virtio'/>
      <boot order='1'/>
    </disk>
    <!-- Through `cloudfs attach vm1-data`, with any libvirt. It goes on working while the node restarts. -->
    <disk type='block' device='disk'>
      <driver name='qemu' type='raw' cache='none' io='native' discard='unmap' error_policy='stop' rerror_policy='stop'/>
      <source dev='/dev/cloudfs/vm1-data'/>
      <target dev='vdb' bus='virtio'/>
    </disk>
    <interface type='network'>
      <source network='default'/>
      <model type='virtio'/>
    </interface>
    <console type='pty'/>
  </devices>
</domain>
