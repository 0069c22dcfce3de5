/** The "browser" field of package.json puts this in the place of `mqtt/lib/client`, which needs Node's modules. */
import mqtt from "mqtt"

export default mqtt.MqttClient
