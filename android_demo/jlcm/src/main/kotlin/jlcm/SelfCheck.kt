package jlcm

import java.time.LocalDateTime
import java.util.concurrent.CancellationException

/** How a self-check went. [summary] is for people. */
data class Verdict(val passed: Boolean, val summary: String)

/** Some templates write the date. The desktop gave them this one. */
private val FIXED_DATE = LocalDateTime.of(2025, 1, 1, 0, 0)

/** What the desktop made of some texts and conversations, and its greedy answer to a prompt. */
internal class SelfCheck(json: Json) {
    private val prompt = json["prompt"].string
    private val promptIds = json["prompt_ids"].ints
    private val expectedIds = json["expected_ids"].ints

    /** For each step, the tokens so near the best that another processor may choose them. */
    private val acceptedIds = json["accepted_ids"].items.map { it.ints }
    private val expectedText = json["expected_text"].string

    /** Null in the first format, whose [expectedText] also leaves out special tokens. */
    private val texts = json["texts"].orNull()?.items?.map { it["text"].string to it["ids"].ints }
    private val conversations = json["conversations"].orNull()?.items.orEmpty().map(::Conversation)

    private class Conversation(json: Json) {
        val messages = json["messages"].items.map {
            Message(it["role"].string, it["content"].string)
        }
        val variables = json["variables"].entries.mapValues { it.value.value }
        val text = json["text"].string
        val ids = json["ids"].ints
    }

    fun run(model: LanguageModel, stopped: () -> Boolean): Verdict {
        val fault = modelFault(model.session, stopped) ?: textFault(model)
        val passed = "Self-check passed: this device agrees on “$prompt” → “$expectedText”."
        return Verdict(fault == null, fault?.let { "Self-check failed: $it." } ?: passed)
    }

    /** The stored ids are fed, so that a tokenizer's fault cannot pass for the model's. */
    private fun modelFault(session: Session, stopped: () -> Boolean): String? {
        session.clear()
        for ((step, accepted) in acceptedIds.withIndex()) {
            val tokens = if (step == 0) promptIds else listOf(expectedIds[step - 1])
            val chosen = (session.feed(tokens, stopped) ?: throw CancellationException()).argmax()
            if (chosen !in accepted) {
                return "at step ${step + 1} the model chose token $chosen, " +
                    "and the desktop ${expectedIds[step]}"
            }
        }
        return null
    }

    private fun textFault(model: LanguageModel): String? {
        val coder = model.coder
        for ((text, ids) in texts.orEmpty()) {
            if (coder.encode(text, opening = false) != ids) return "the tokens of “$text” differ"
        }
        for (case in conversations) {
            val text = coder.render(case.messages, case.variables, FIXED_DATE)
            if (text != case.text) return "the template wrote “$text” for “${case.text}”"
            if (model.tokensOf(text) != case.ids) return "the tokens of “$text” differ"
        }
        val ids = try {
            model.tokensOf(coder.render(listOf(Message(Message.USER, prompt)), mapOf(), FIXED_DATE))
        } catch (_: Refusal) {
            coder.encode(prompt, opening = true) // As the desktop does if a template wants more.
        }
        if (ids != promptIds) return "the tokens of “$prompt” differ"
        val answer = coder.decode(expectedIds - model.manifest.stopIds)
        return "the tokenizer wrote “$answer” for “$expectedText”"
            .takeIf { texts != null && answer != expectedText }
    }
}
