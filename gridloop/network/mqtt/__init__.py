"""Events over MQTT: the payloads, both ends, and the broker between them."""
