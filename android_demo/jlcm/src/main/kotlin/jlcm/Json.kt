package jlcm

import com.google.gson.JsonElement
import com.google.gson.JsonNull

/** A value in the manifest. Reading one that is missing or mistyped is a [Refusal]. */
internal class Json(val value: JsonElement, private val path: String = "") {
    operator fun get(key: String) =
        Json(read { asJsonObject[key] ?: JsonNull.INSTANCE }, "$path/$key")

    fun orNull() = takeUnless { value is JsonNull }

    val string: String get() = read { asJsonPrimitive.asString }
    val int: Int get() = read { asBigDecimal.intValueExact() }
    val long: Long get() = read { asBigDecimal.longValueExact() }
    val double: Double get() = read { asDouble }
    val boolean: Boolean get() = read { asJsonPrimitive.asBoolean }
    val items: List<Json> get() = read { asJsonArray.map { Json(it, path) } }
    val ints: List<Int> get() = items.map { it.int }
    val entries: Map<String, Json> get() = read { asJsonObject.keySet() }.associateWith(::get)

    private fun <T> read(convert: JsonElement.() -> T): T = try {
        value.convert()
    } catch (_: RuntimeException) {
        throw damaged("$path is missing or has the wrong type")
    }
}

internal fun damaged(what: String) =
    Refusal("${Manifest.FILE} is damaged ($what)", "Copy or export the bundle again")
