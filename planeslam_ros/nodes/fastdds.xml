<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS's shared memory is 512 kB by default, less than one depth image, so images arrive late or not at all.
     Name no UDP transport here: rmw_fastrtps adds its own to these, so an open one would undo ROS_LOCALHOST_ONLY. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>8388608</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="planeslam" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
