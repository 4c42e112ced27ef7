# sunwire with its own Mosquitto: docker compose -f config/compose.yaml up -d --build
services:
  mosquitto:
    image: eclipse-mosquitto:2
    command: mosquitto -c /mosquitto-no-auth.conf
    # It takes anyone without a login, so only this machine may reach it.
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped

  sunwire:
    build: ..
    environment:
      SUNWIRE_MQTT_HOST: mosquitto
    volumes:
      - ./sunwire.toml:/etc/sunwire/sunwire.toml:ro
      - state:/var/lib/sunwire
    # The adapter, under the name that the configuration gives it. Remove this if you have none.
    devices:
      - /dev/serial/by-id/usb-FTDI_FT232R-if00-port0:/dev/serial/by-id/usb-FTDI_FT232R-if00-port0
    group_add: [dialout, plugdev]
    ports: ["127.0.0.1:8480:8480"] # needs [http] listen = "0.0.0.0:8480"
    restart: unless-stopped

volumes:
  state:
