package jlcm

import com.google.gson.JsonParseException
import com.google.gson.JsonParser

/** What `jlcm export` says of a language model, in a bundle's `jlcm.json`. */
class Manifest private constructor(json: Json) {
    val name = json["name"].string
    val target = json["target"].string
    internal val files = json["files"].entries.mapValues { (_, file) ->
        Listed(file["bytes"].long, file["sha256"].string)
    }

    /** Null if the bundle does not run on Android at all. */
    internal val android =
        json["requires"]["android_api"].orNull()?.let { api ->
            Android(api.int, json["requires"]["abis"].items.map { it.string })
        }

    val context = json["decoder"]["context"].int
    internal val prefillChunk = json["decoder"]["prefill_chunk"].int
    internal val vocabSize = json["decoder"]["vocab_size"].int
    internal val stopIds = json["decoder"]["stop_ids"].ints.toSet()

    /** Up to this many tokens, the state can go back to any position. Beyond, only to 0. */
    internal val rewindsUntil = json["decoder"]["rewinds_until"].orNull()?.int ?: context

    /** Null for a base model, which continues plain text. */
    internal val chatTemplate = json["chat"]["template"].orNull()?.string

    /** Whether the template seems to read [ChatOptions.thinking]. */
    val canThink = THINKING_SWITCHES.any { name ->
        Regex("""\{[{%][^}]*(?<![\w.'"])$name\b""") in chatTemplate.orEmpty()
    }

    /** The checkpoint's own settings if it has any, or else the usual ones. */
    val sampling = json["chat"]["sampling"].orNull()?.takeIf { it.entries.isNotEmpty() }?.run {
        fun setting(name: String) = get(name).orNull()
        try {
            Sampling(
                temperature = setting("temperature")?.double ?: 0.0,
                topK = setting("top_k")?.int ?: 0,
                topP = setting("top_p")?.double ?: 1.0,
                repetitionPenalty = setting("repetition_penalty")?.double ?: 1.0,
            )
        } catch (_: IllegalArgumentException) {
            throw damaged("a sampling setting is out of its range")
        }
    } ?: Sampling.USUAL

    val plannedBytes = json["plan"]["peak_bytes"].long

    internal val selfCheck = json["self_check"].orNull()?.let(::SelfCheck)

    /** The target's own section. [OnnxSignature] and [ExecuTorchSignature] read it. */
    internal val runtime = json["runtime"]

    init {
        if (minOf(context, prefillChunk, vocabSize) < 1) throw damaged("a size is not positive")
    }

    internal class Listed(val bytes: Long, val sha256: String)

    internal class Android(val api: Int, val abis: List<String>)

    internal companion object {
        const val FILE = "jlcm.json"
        const val MAX_BYTES = 4 shl 20
        private const val VERSION = 2

        fun parse(text: String): Manifest {
            val json = try {
                Json(JsonParser.parseString(text))
            } catch (_: JsonParseException) {
                throw damaged("it is not JSON")
            }
            refuseIf(json["format"].string != "jlcm-bundle", "Run jlcm export on it") {
                "This folder is not a bundle"
            }
            refuseIf(json["version"].int > VERSION, "Update the app") {
                "The bundle has format ${json["version"].int}, and this app reads up to $VERSION"
            }
            for (name in json["files"].entries.keys) {
                refuseIf(!staysInside(name), "Do not use it") {
                    "The bundle names “$name”, which is outside its folder"
                }
            }
            refuseIf(json["kind"].string != "decoder", "Open one that is") {
                "The bundle is not a language model"
            }
            refuseIf(json["chat"].orNull() == null, "Export a model that has one") {
                "The bundle has no tokenizer"
            }
            return Manifest(json)
        }

        private fun staysInside(name: String) =
            name.none { it in "\\:\u0000" } && name.split('/').none { it in setOf("", ".", "..") }
    }
}
