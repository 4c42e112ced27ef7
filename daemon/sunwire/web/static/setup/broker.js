import { h } from "../see/dom.js";
import { heading, message, notice, quiet } from "../see/parts.js";
import { post, save, useRunning } from "./api.js";
import { Form } from "./form.js";

export function brokerState({ broker }) {
  const [level, text] = broker.is_connected ? ["good", "connected"] : ["warning", "not connected"];
  return h("span", { class: `badge ${level}` }, text);
}

export function brokerScreen({ settings }) {
  const running = useRunning();
  const { has_password: hasPassword, overrides, ...keys } = settings.broker;
  const form = new Form("broker", { ...keys, password: "" }, { table: "mqtt", known: settings.problems });
  const change = {
    keys: form.changed(["host", "username", "tls"], ["port"]),
    password: form.values.password,
  };
  const test = () => post("broker/test", change).then(() => "The broker accepts this. Nothing is saved yet.");
  const send = () => save(settings, "SetBroker", change);
  const trouble = running?.broker.trouble;
  return [
    heading("MQTT broker", "#/setup"),
    h(
      "section",
      { class: "card" },
      h("div", { class: "bar" }, h("h2", {}, "Connection"), running && brokerState(running)),
      trouble && quiet(`As it is saved now, the broker ${trouble}.`),
      h("p", {}, "The broker passes the values on to Home Assistant. Mostly it is the Mosquitto app there."),
      overrides.length > 0 &&
        notice("warning", message(`what is set here gives way to ${overrides.join(", ")}`)),
      form.show(
        [
          form.text("host", "Address", {
            placeholder: "localhost",
            hint: "That of your Home Assistant machine.",
          }),
          form.amount("port", "Port", { placeholder: form.values.tls ? "8883" : "1883" }),
          form.text("username", "User", { hint: "The Mosquitto app takes any user of Home Assistant." }),
          form.text("password", "Password", {
            type: "password",
            autocomplete: "new-password",
            hint: hasPassword && "One is stored. Leave this empty to keep it.",
          }),
          form.check("tls", "Encrypt with TLS"),
        ],
        form.button("Save", send, { kind: "primary" }),
        form.button("Test", test, { keeps: true, doing: "Testing" }),
      ),
    ),
  ];
}
