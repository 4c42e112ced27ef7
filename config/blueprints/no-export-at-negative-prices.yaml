blueprint:
  name: "sunwire: no export at negative prices"
  description: >-
    Stops export while the price is below a threshold. Each command lasts three minutes and is
    repeated every minute, so your usual limit comes back if the price rises or Home Assistant stops.
    If a command is turned down or cannot act, you get a notification.
  domain: automation
  homeassistant:
    min_version: 2024.10.0
  input:
    price_sensor:
      name: Price
      description: A sensor with the price that you get for export now.
      selector:
        entity:
          filter:
            domain: [sensor, input_number]
    threshold:
      name: Stop export below
      description: This is in the sensor's own unit.
      default: 0
      selector:
        number: { min: -1000, max: 1000, step: any, mode: box }
    device:
      name: Device id
      description: >-
        Leave this at site to use sunwire's export limit, which needs a [site.export_limit] table.
        For a GoodWe ET, a Huawei or a Deye hybrid, give its id instead, to use its own feed_in_limit.
        That needs access = "installer".
      default: site
      selector:
        text:
    base_topic:
      name: Base topic
      description: Change this only if you have changed it in sunwire.
      default: sunwire
      selector:
        text:
    lifetime:
      name: Lifetime of each command
      description: This is how long export stays off after the price has risen or Home Assistant has stopped.
      default: 180
      selector:
        number: { min: 90, max: 300, unit_of_measurement: s }

mode: queued
max_exceeded: silent

trigger_variables:
  device: !input device
  base_topic: !input base_topic

triggers:
  - trigger: time_pattern
    minutes: "/1"
  - trigger: state
    entity_id: !input price_sensor
    to:
  - trigger: mqtt
    id: result
    topic: "{{ base_topic }}/{{ device }}/result"

variables:
  price_sensor: !input price_sensor
  threshold: !input threshold
  lifetime: !input lifetime

actions:
  - if:
      - condition: trigger
        id: result
    then:
      - if: >-
          {{ trigger.payload_json.get('id') == 'no_export'
             and (trigger.payload_json.status in ['rejected', 'failed'] or 'note' in trigger.payload_json) }}
        then:
          - action: persistent_notification.create
            data:
              notification_id: "sunwire_export_{{ device }}"
              title: "sunwire cannot stop the export"
              message: "{{ trigger.payload_json.get('error') or trigger.payload_json.note }}"
      - stop: This was an answer, and no time to send a command.
  # Without a price, nothing is sent, and the last command runs out.
  - condition: template
    value_template: "{{ states(price_sensor) | is_number and states(price_sensor) | float < threshold }}"
  - if: "{{ device == 'site' }}"
    then:
      # An owner who has no limit at other times keeps the export limit turned off. It is turned on
      # first, or the other command's result would have a note that nothing is limited.
      - action: mqtt.publish
        data:
          topic: "{{ base_topic }}/site/set/export_limit_enabled"
          payload: '{"id": "no_export", "value": true, "for": {{ lifetime }}}'
      - action: mqtt.publish
        data:
          topic: "{{ base_topic }}/site/set/export_limit"
          payload: '{"id": "no_export", "value": 0, "for": {{ lifetime }}}'
    else:
      - action: mqtt.publish
        data:
          topic: "{{ base_topic }}/{{ device }}/set/feed_in_limit"
          payload: '{"id": "no_export", "value": 0, "for": {{ lifetime }}}'
