<?xml version="1.0" encoding="UTF-8"?>
<!-- Receive over UDP. With Fast DDS's shared memory, a process that freezes or that has just
     joined can hold up those who write to it for up to a second, the watchdog included. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <participant profile_name="receive_over_udp" is_default_profile="true">
    <rtps>
      <defaultUnicastLocatorList>
        <locator><udpv4/></locator>
      </defaultUnicastLocatorList>
      <!-- Two nodes that miss each other as they start would otherwise stay apart for 3 s. -->
      <builtin><discovery_config>
        <leaseAnnouncement><sec>0</sec><nanosec>500000000</nanosec></leaseAnnouncement>
      </discovery_config></builtin>
    </rtps>
  </participant>
</profiles>
